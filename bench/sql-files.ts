// node --import tsx bench/sql-files.ts [counts of files, by default 100 1000] [--rounds 3]
// Times loadQueries and the two commands over folders of several sizes. The time for each file should stay level.
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { startPostgres } from '../dev/postgres.js'
import { run } from '../src/cli/run.js'
import { createDatabase, loadQueries } from '../src/index.js'

const FILES_PER_TABLE = 10

const { values, positionals } = parseArgs({
  options: { rounds: { type: 'string', default: '3' } },
  allowPositionals: true,
})
const rounds = Number(values.rounds)
const counts = (positionals.length > 0 ? positionals : ['100', '1000']).map(Number)
if (![rounds, ...counts].every((count) => Number.isInteger(count) && count > 0)) {
  throw new TypeError('The counts and --rounds must be whole numbers above 0')
}

/** The schema grows with the folder, as a real project's does. */
function tablesOf(group: number): string {
  return `CREATE TABLE users_${group} (id int PRIMARY KEY, name text NOT NULL, seen timestamptz);
    CREATE TABLE orders_${group} (id bigint PRIMARY KEY, user_id int NOT NULL, cents int NOT NULL, note text)`
}

function queryOf(index: number, group: number): string {
  const [users, orders] = [`users_${group}`, `orders_${group}`]
  const kinds = [
    `-- returns: oneOrNone\nSELECT *, ${index} AS n FROM ${users} WHERE id = :id`,
    `SELECT u.name, count(o.id), sum(o.cents) FROM ${users} u LEFT JOIN ${orders} o ON o.user_id = u.id
     WHERE u.seen > :since GROUP BY u.id LIMIT ${index}`,
    `-- returns: one\nINSERT INTO ${orders} VALUES (:id, :user.id, ${index}, :note) RETURNING id, note`,
    `WITH big AS (SELECT * FROM ${orders} WHERE cents > ${index})
     SELECT id, note FROM big UNION ALL SELECT id, name FROM ${users} WHERE name = ANY(:names)`,
  ]
  return kinds[index % kinds.length]!
}

async function fill(folder: string, count: number): Promise<void> {
  for (let index = 0; index < count; index++) {
    const group = Math.floor(index / FILES_PER_TABLE)
    await mkdir(join(folder, `group-${group}`), { recursive: true })
    await writeFile(join(folder, `group-${group}`, `query-${index}.sql`), queryOf(index, group))
  }
}

async function medianMillis(work: () => Promise<unknown>): Promise<number> {
  const times: number[] = []
  for (let round = 0; round < rounds; round++) {
    const start = performance.now()
    await work()
    times.push(performance.now() - start)
  }
  return times.sort((a, b) => a - b)[Math.floor(rounds / 2)]!
}

const server = await startPostgres()
const root = await mkdtemp(join(tmpdir(), 'sql-files-'))
const db = createDatabase(server.url, { requireSession: false })

async function command(...args: string[]): Promise<void> {
  const environment = { stdout: { write: () => {} }, stderr: process.stderr, version: () => '' }
  if ((await run([...args, '--url', server.url], environment)) !== 0) throw new Error(`${args[0]} failed`)
}

try {
  for (let group = 0; group < Math.max(...counts) / FILES_PER_TABLE; group++) await db.query(tablesOf(group))
  console.log('| Files | `loadQueries` | `check` | `types` |\n| --- | --- | --- | --- |')
  for (const [at, count] of counts.entries()) {
    const folder = join(root, String(at))
    await fill(folder, count)
    const jobs = [
      () => loadQueries(db, folder),
      () => command('check', folder),
      () => command('types', folder, '--out', join(root, 'queries.ts')),
    ]
    const cells: string[] = []
    for (const job of jobs) {
      // Otherwise the smallest folder would pay for compiling the code, and larger ones would look cheaper.
      if (at === 0) await job()
      const millis = await medianMillis(job)
      cells.push(`${millis.toFixed(0)} ms (${(millis / count).toFixed(2)} a file)`)
    }
    console.log(`| ${count.toLocaleString('en')} | ${cells.join(' | ')} |`)
  }
} finally {
  await db.end()
  await rm(root, { recursive: true })
  await server.stop()
}
