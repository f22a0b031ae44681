import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { readdir, readFile, writeFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { cpus, totalmem } from 'node:os'
import { join, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { format, resolveConfig } from 'prettier'
import { startPostgres } from '../dev/postgres.js'
import { compareBuilds } from './builds.js'
import { fairness } from './fairness.js'
import type { Sections, Setup } from './harness.js'
import { largeObjects } from './large-objects.js'
import { LENGTHS } from './lengths.js'
import { overload } from './overload.js'
import { replicas } from './replicas.js'
import { scale } from './scale.js'
import { sharedReads } from './shared-reads.js'
import { streams } from './streams.js'
import { tenants } from './tenants.js'
import { throughput } from './throughput.js'

const PARTS: Record<string, (setup: Setup) => Promise<Sections>> = {
  throughput,
  'shared-reads': sharedReads,
  fairness,
  tenants,
  overload,
  scale,
  streams,
  'large-objects': largeObjects,
  replicas,
}
const ROOT = fileURLToPath(new URL('..', import.meta.url))
const DOCS = join(ROOT, 'docs')

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    length: { type: 'string', default: 'full' },
    rounds: { type: 'string' },
    millis: { type: 'string' },
    against: { type: 'string' },
    node: { type: 'string', multiple: true },
    match: { type: 'string', default: '' },
    profile: { type: 'string' },
    write: { type: 'boolean', default: false },
  },
})
const parts = positionals.length > 0 ? positionals : flags.against ? ['throughput'] : Object.keys(PARTS)
const unknown = parts.find((part) => !Object.hasOwn(PARTS, part))
if (unknown)
  throw new TypeError(`There is no part "${unknown}". Choose from: ${Object.keys(PARTS).join(', ')}`)

if (!Object.hasOwn(LENGTHS, flags.length))
  throw new TypeError(`--length must be one of ${Object.keys(LENGTHS).join(', ')}`)
const length = LENGTHS[flags.length]!
if (flags.write && flags.length === 'smoke')
  throw new TypeError('--write needs a longer run than --length smoke')

function count(name: 'rounds' | 'millis'): number | undefined {
  const text = flags[name]
  if (text === undefined) return undefined
  if (!/^[1-9]\d{0,4}$/.test(text)) throw new TypeError(`--${name} must be a whole number from 1 to 99999`)
  return Number(text)
}

function findOtherBuild(given: string): string {
  const folder = resolve(process.env.INIT_CWD ?? '', given)
  try {
    if (!existsSync(join(folder, 'package.json'))) throw new Error('It has no package.json')
    createRequire(join(folder, 'package.json')).resolve('pg-ambient')
  } catch (cause) {
    throw new TypeError(`--against must name a folder in which pg-ambient is built or installed: ${folder}`, {
      cause,
    })
  }
  return folder
}

/** The programs that `--node` names, or else this Node, by their major versions. */
function findNodes(): Map<string, string> {
  return new Map(
    (flags.node ?? [process.execPath]).map((given) => {
      const program = given.includes(sep) ? resolve(process.env.INIT_CWD ?? '', given) : given
      try {
        return [String(execFileSync(program, ['-p', 'parseInt(process.versions.node)'])).trim(), program]
      } catch (cause) {
        throw new TypeError(`--node must name a Node program: ${given}`, { cause })
      }
    }),
  )
}

/** Saves a chart, or replaces what stands between `<!-- name -->` and `<!-- end -->` in the docs. */
async function write(name: string, text: string): Promise<void> {
  if (name.endsWith('.svg')) return writeFile(join(DOCS, name), text)
  const marked = new RegExp(`(?<=<!-- ${name} -->).*?(?=<!-- end -->)`, 's')
  for (const file of (await readdir(DOCS)).filter((each) => each.endsWith('.md'))) {
    const filepath = join(DOCS, file)
    const page = await readFile(filepath, 'utf8')
    if (!marked.test(page)) continue
    const changed = page.replace(marked, () => `\n\n${text}\n\n`)
    return writeFile(filepath, await format(changed, { ...(await resolveConfig(filepath)), filepath }))
  }
  console.error(`No page of the docs has the marker <!-- ${name} -->, so that was not written.`)
}

const otherBuild = flags.against && findOtherBuild(flags.against)
if (otherBuild) PARTS.throughput = (setup) => compareBuilds(setup, otherBuild)
const options = {
  ...length,
  rounds: count('rounds') ?? length.rounds,
  slowRounds: count('rounds') ?? length.slowRounds,
  millis: count('millis') ?? length.millis,
  nodes: findNodes(),
  match: new RegExp(flags.match),
  profile: flags.profile,
  library: ROOT,
}
const postgres = await startPostgres({
  config: { autovacuum: 'off', max_wal_size: '8GB', checkpoint_timeout: '1h' },
})
const admin = new pg.Client(postgres.url)
try {
  await admin.connect()
  await admin.query(`
    CREATE TABLE accounts (id int PRIMARY KEY, cents bigint NOT NULL DEFAULT 0) WITH (fillfactor = 10);
    INSERT INTO accounts SELECT generate_series(0, 9999);
    CREATE TABLE lockable AS SELECT 0 AS id;
    CREATE UNLOGGED TABLE sink (id int, note text);
    ANALYZE`)
  const { rows } = await admin.query<{ server_version: string }>('SHOW server_version')
  const machine =
    `Measured on ${cpus().length} cores (${cpus()[0]!.model}) and ${Math.round(totalmem() / 2 ** 30)} GiB, ` +
    `shared with PostgreSQL ${rows[0]!.server_version}${flags.length === 'full' ? '' : `, with \`--length ${flags.length}\``}.`
  for (const part of parts) {
    const start = performance.now()
    const sections = await PARTS[part]!({ ...options, url: postgres.url, admin })
    // A run that measured only some cells, or another build, says nothing of the page's figures.
    const complete = Object.keys(sections).length > 0 && !sections.builds
    for (const [name, text] of Object.entries({ [`${part} machine`]: machine, ...sections })) {
      if (!name.endsWith('.svg')) console.log(`\n## ${name}\n\n${text}`)
      if (flags.write && complete) await write(name, text)
    }
    console.error(`\n${part} took ${Math.round((performance.now() - start) / 1000)} s`)
  }
} finally {
  await admin.end()
  await postgres.stop()
}
