import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { start } from '../middleware/client.js'
import { notesDatabase } from '../middleware/notes.js'
import { cleanup } from '../support/cleanup.js'
import { until } from '../support/wait.js'

const { server, stored, untilSleeping } = await notesDatabase()
const path = (relative: string) => fileURLToPath(new URL(relative, import.meta.url))

const bundle = path('generated/runtime-server.js')
await build({
  entryPoints: [path('runtime-server.js')],
  outfile: bundle,
  bundle: true,
  format: 'esm',
  platform: 'node',
  banner: {
    js: `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`,
  },
})

const RUNTIMES = {
  Bun: [path('node_modules/@oven/bun-linux-x64/bin/bun'), '--no-install'],
  Deno: [
    path('node_modules/@deno/linux-x64-glibc/deno'),
    'run',
    '--allow-all',
    '--cached-only',
    '--no-config',
  ],
}
const skip =
  (process.platform !== 'linux' || process.arch !== 'x64') && 'the runtimes are installed for Linux on x64'

for (const [name, [command, ...flags]] of Object.entries(RUNTIMES)) {
  test(
    `${name} serves a success only after COMMIT, and rolls back for a client that leaves`,
    { skip },
    async (t) => {
      const child = spawn(command!, [...flags, bundle], {
        env: {
          SERVER_DATABASE_URL: server.url,
          DENO_DIR: path('generated/deno'),
          DENO_NO_UPDATE_CHECK: '1',
          NO_COLOR: '1',
        },
      })
      cleanup(t, () => child.kill('SIGKILL'))
      let printed = ''
      child.stderr.on('data', (chunk) => (printed += chunk))
      const exited = once(child, 'close').then(() => [])
      const port = Number((await Promise.race([once(child.stdout, 'data'), exited]))[0])
      assert.ok(port, printed)

      const send = (path) => start(port, { path }).send()
      async function streamed(path) {
        const call = send(path)
        await until(() => call.received() === 'first ')
        await send('/resume').reply
        return call.reply
      }

      assert.equal((await send('/doomed').reply).status, 500)
      assert.equal((await streamed('/doomed-stream')).complete, false)
      const sleeper = send('/sleep')
      await untilSleeping(1)
      sleeper.leave()
      await untilSleeping(0)
      assert.deepEqual(await stored(), [])

      const { status, text, headers } = await send('/whole').reply
      assert.deepEqual([status, text], [201, 'made'])
      assert.match(headers['content-type']!, /^text\/plain/)
      assert.equal((await server.admin('DELETE FROM notes RETURNING *')).length, 2)

      assert.equal((await streamed('/stream')).text, 'first last')
      assert.deepEqual((await stored()).sort(), ['/stream', 'second'])
    },
  )
}
