import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { test } from 'node:test'
import pg from 'pg'
import { startPostgres } from '../../dev/postgres.js'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { until } from '../support/wait.js'

async function ask(config, text) {
  const client = new pg.Client(config)
  await client.connect()
  return (await client.query(text).finally(() => client.end())).rows
}

/** A process in a group of its own, as a terminal would run it, that starts a server and then runs `rest`. */
async function startOwner(t, rest) {
  const script = `
    import pg from 'pg'
    import { startPostgres } from '${new URL('../../dev/postgres.ts', import.meta.url)}'
    const server = await startPostgres()
    process.stdin.resume().on('end', () => process.exit())
    ${rest}
    console.log(JSON.stringify(server))`
  const child = spawn(process.execPath, [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', script], {
    detached: true,
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  t.after(() => child.kill('SIGKILL'))
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  return { child, lines, server: JSON.parse((await lines.next()).value) }
}

test('a private server takes settings, TLS and its socket, survives a crash, and feeds a standby', async (t) => {
  const server = await startPostgres({ tls: true, config: { cluster_name: "it's ours" } })
  t.after(server.stop)
  const login = { host: '127.0.0.1', port: server.port, user: 'postgres', password: server.password }
  const encrypted = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()'

  assert.deepEqual(await ask({ ...login, ssl: { ca: server.ca } }, encrypted), [{ ssl: true }])
  assert.deepEqual(await ask({ ...login, host: server.socketDir }, 'SHOW cluster_name'), [
    { cluster_name: "it's ours" },
  ])
  await assert.rejects(ask({ ...login, password: 'wrong' }, 'SELECT'), { code: '28P01' })

  await ask(server.url, 'CREATE TABLE marks AS SELECT 1 AS n')
  await server.restart('immediate')
  const standby = await startPostgres({ standbyOf: server })
  t.after(standby.stop)
  await ask(server.url, 'INSERT INTO marks VALUES (2)')
  await until(async () => (await ask(standby.url, 'TABLE marks')).length === 2)

  await standby.stop()
  assert.equal(existsSync(standby.socketDir), false)
})

test('a server that cannot start says why', async () => {
  await assert.rejects(startPostgres({ config: { no_such_setting: 1 } }), /no_such_setting/)
})

test('a server and its files go away when its owner is killed', async (t) => {
  const { child, server } = await startOwner(t, '')
  assert.match(readFileSync(join(server.dataDir, 'postmaster.pid'), 'utf8'), /ready/)
  child.kill('SIGKILL')
  await until(() => !existsSync(server.socketDir))
  await assert.rejects(ask(server.url, 'SELECT'))
})

test('Ctrl-C leaves the server up until its owner has finished', async (t) => {
  const { child, lines, server } = await startOwner(
    t,
    `process.on('SIGINT', async () => {
      const { rows } = await new pg.Pool({ connectionString: server.url }).query("SELECT 'still up' AS state")
      console.log(rows[0].state)
      process.exit()
    })`,
  )
  const exited = once(child, 'exit')
  process.kill(-child.pid, 'SIGINT')
  assert.equal((await lines.next()).value, 'still up')
  await exited
  await until(() => !existsSync(server.socketDir))
})
