import assert from 'node:assert/strict'
import { readFile } from 'node:fs/promises'
import { test } from 'node:test'
import { loadQueries } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { readTypes } from './conforms.js'
import { RandomSql } from './random-sql.js'
import { command, generate } from './support.js'

const SCHEMAS = Number(process.env.TYPES_SCHEMAS ?? 3)
const SEED = Number(process.env.TYPES_SEED ?? 1)
const QUERIES = 100

const server = await freshDatabase()
const [{ version }] = await server.admin(
  `SELECT current_setting('server_version_num')::int / 10000 AS version`,
)

test('every value of a random query has its generated type, and ANALYZE changes no type', async (t) => {
  const db = server.open(t)
  const count = { queries: 0, values: 0, nulls: 0, neverNull: 0, typedSo: 0 }
  const undo = new Error('undo')

  for (let seed = SEED; seed < SEED + SCHEMAS; seed++) {
    const random = new RandomSql(seed, version)
    await server.admin(`DROP SCHEMA public CASCADE; CREATE SCHEMA public; ${random.schema()}`)
    const statements = Array.from({ length: QUERIES }, () => random.statement())
    const files = Object.fromEntries(statements.map((text, at) => [`q${at}.sql`, text]))
    const { folder, out, text } = await generate(t, server.url, files)
    const { conforms, columnsOf, spell } = readTypes(text)
    const queries = await loadQueries(db, folder)

    for (const [at, statement] of statements.entries()) {
      let rows: any[] = []
      const runAndUndo = db.transaction(async () => {
        rows = await queries[`q${at}`]()
        throw undo
      })
      await assert.rejects(db.run(runAndUndo, { settings: { jit: 'off' } }), undo)
      count.queries++
      for (const [name, type] of Object.entries(columnsOf(`q${at}`))) {
        const values = rows.map((row) => row[name])
        for (const value of values) {
          if (!conforms(value, type))
            assert.fail(`Seed ${seed}: ${name} is ${value}, not ${spell(type)}, in ${statement}`)
        }
        count.values += values.length
        count.nulls += values.filter((value) => value === null).length
        if (values.length === 0 || values.includes(null)) continue
        count.neverNull++
        if (!conforms(null, type)) count.typedSo++
      }
    }

    if (seed > SEED) continue
    await server.admin('ANALYZE')
    assert.equal((await command('types', folder, '--out', out, '--url', server.url)).status, 0)
    assert.equal(await readFile(out, 'utf8'), text)
  }

  const share = count.typedSo / count.neverNull
  t.diagnostic(`PostgreSQL ${version}: ${JSON.stringify(count)}, share ${(100 * share).toFixed(1)}%`)
  // Typing every column as nullable would never lie either, and nor would rows that hold no null.
  assert.ok(share > 0.5)
  assert.ok(count.nulls > count.values / 10)
})
