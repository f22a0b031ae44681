import { existsSync } from 'node:fs'
import { readFile, writeFile } from 'node:fs/promises'
import { cpus, totalmem } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { format, resolveConfig } from 'prettier'
import { startPostgres } from '../dev/postgres.js'
import { fairness } from './fairness.js'
import type { Sections, Setup } from './harness.js'
import { scale } from './scale.js'
import { streams } from './streams.js'
import { throughput } from './throughput.js'

const PARTS: Record<string, (setup: Setup) => Promise<Sections>> = { throughput, fairness, scale, streams }
const PAGE = fileURLToPath(new URL('../docs/performance.md', import.meta.url))

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '9' },
    millis: { type: 'string', default: '500' },
    node: { type: 'string' },
    match: { type: 'string', default: '' },
    profile: { type: 'string' },
    write: { type: 'boolean', default: false },
  },
})
const parts = positionals.length > 0 ? positionals : Object.keys(PARTS)
const unknown = parts.find((part) => !Object.hasOwn(PARTS, part))
if (unknown)
  throw new TypeError(`There is no part "${unknown}". Choose from: ${Object.keys(PARTS).join(', ')}`)

function count(name: 'rounds' | 'millis'): number {
  if (!/^[1-9]\d{0,4}$/.test(flags[name]))
    throw new TypeError(`--${name} must be a whole number from 1 to 99999`)
  return Number(flags[name])
}

function findNodes(): Map<string, string> {
  const nodes = new Map([[process.versions.node.split('.')[0]!, process.execPath]])
  const node24 = fileURLToPath(new URL('node_modules/node24/bin/node', import.meta.url))
  if (existsSync(node24)) nodes.set('24', node24)
  if (flags.node && !nodes.has(flags.node))
    throw new TypeError(`--node must be one of ${[...nodes.keys()].join(', ')}`)
  return new Map([...nodes].filter(([major]) => major === (flags.node ?? major)))
}

/** Replaces what stands between `<!-- name -->` and `<!-- end -->` on the performance page. */
async function write({ chart, ...tables }: Sections): Promise<void> {
  if (chart) await writeFile(PAGE.replace(/md$/, 'svg'), chart)
  let page = await readFile(PAGE, 'utf8')
  for (const [name, text] of Object.entries(tables)) {
    page = page.replace(new RegExp(`(?<=<!-- ${name} -->).*?(?=<!-- end -->)`, 's'), () => `\n\n${text}\n\n`)
  }
  await writeFile(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }))
}

const options = {
  nodes: findNodes(),
  rounds: count('rounds'),
  millis: count('millis'),
  match: new RegExp(flags.match),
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
    CREATE UNLOGGED TABLE sink (id int, note text);
    ANALYZE`)
  const { rows } = await admin.query<{ server_version: string }>('SHOW server_version')
  const machine =
    `Measured on ${cpus().length} cores (${cpus()[0]!.model}) and ${Math.round(totalmem() / 2 ** 30)} GiB, ` +
    `shared with PostgreSQL ${rows[0]!.server_version}.`
  const sections: Sections = {}
  for (const part of parts) {
    sections[`${part} machine`] = machine
    Object.assign(
      sections,
      await PARTS[part]!({ ...options, url: postgres.url, admin, profile: flags.profile }),
    )
  }
  for (const [name, text] of Object.entries(sections))
    if (name !== 'chart') console.log(`\n## ${name}\n\n${text}`)
  if (flags.write) await write(sections)
} finally {
  await admin.end()
  await postgres.stop()
}
