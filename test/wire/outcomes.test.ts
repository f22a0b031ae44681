import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { promisify } from 'node:util'
import pg from 'pg'
import { createDatabase, TransactionControl } from 'pg-ambient'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'

const server = await freshDatabase()
const { insert, pid, stored } = await numbersTable(server)
const stall = (millis: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

test('a transaction that the server closed for idling, just before COMMIT, is known to be rolled back', async (t) => {
  const db = server.open(t, { send: 'batch' }, { onError() {} })
  let undone = false
  const error = await rejection(
    transact(db, async () => {
      db.afterRollback(() => (undone = true))
      await insert(db, 1)
      await db.query('SET LOCAL idle_in_transaction_session_timeout = 50')
      stall(700)
    }),
  )
  assert.deepEqual([error.cause?.code ?? error.code, undone, await stored()], ['25P03', true, []])
})

test('prepare: an error from a running procedure is not taken for a lost statement', async (t) => {
  await server.admin(`CREATE PROCEDURE add(x int) LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO numbers SELECT coalesce(max(n), 0) + 1 FROM numbers; COMMIT;
    IF x = 2 THEN EXECUTE 'DEALLOCATE missing'; END IF; END $$`)
  const db = server.open(t, { max: 1, send: 'prepare' })
  await db.run(() => db.query('CALL add($1)', [1]))
  await assert.rejects(
    db.run(() => db.query('CALL add($1)', [2])),
    { code: '26000' },
  )
  assert.deepEqual(await stored(), [1, 2])
})

for (const [kind, create] of [
  ['enum', `TYPE % AS ENUM ('a')`],
  ['domain', 'DOMAIN % AS text'],
]) {
  test(`prepare: a statement recovers unseen after its parameter's ${kind} is replaced`, async (t) => {
    await server.admin(
      `CREATE ${create.replace('%', `old_${kind}`)}; CREATE TABLE of_${kind} (v old_${kind})`,
    )
    const db = server.open(t, { max: 1, send: 'prepare' })
    const add = () => db.run(() => db.query(`INSERT INTO of_${kind} VALUES ($1)`, ['a']))
    await add()
    await server.admin(`CREATE ${create.replace('%', `new_${kind}`)};
      ALTER TABLE of_${kind} ALTER v TYPE new_${kind} USING v::text::new_${kind}; DROP TYPE old_${kind}`)
    await add()
    assert.equal((await server.admin(`SELECT FROM of_${kind}`)).length, 2)
  })
}

for (const send of SEND_MODES) {
  test(`a prepared COMMIT cannot end a transaction by its name (${send})`, async (t) => {
    const db = server.open(t, { max: 1, send })
    await db.run(async () => {
      const { connection, release } = await db.getConnection()
      await connection.query({ name: 'done', text: 'COMMIT' })
      if (send === 'batch') await connection.query({ name: 'done' } as any)
      release()
    })
    const failing = transact(db, async () => {
      await insert(db, 1)
      for (const query of [{ name: 'done' } as any, 'EXECUTE Done', 'SELECT 1; execute /**/ "done"']) {
        await assert.rejects(db.query(query), TransactionControl)
      }
      throw new Error('undo')
    })
    await assert.rejects(failing, /undo/)
    assert.deepEqual(await stored(), [])
  })
}

test('a config or a Submittable that is changed after the call is not sent as changed', async (t) => {
  const db = server.open(t, { send: 'batch' })
  const failing = transact(db, async () => {
    await insert(db, 1)
    const config = { text: 'SELECT 1', rowMode: 'array' as const }
    const sent = db.query(config)
    config.text = 'COMMIT'
    assert.deepEqual((await sent).rows, [[1]])

    const client = await db.pool.connect()
    const error = await new Promise((resolve) =>
      Object.assign(client.query(new pg.Query('SELECT 1', resolve)), config),
    )
    client.release()
    assert.ok(error instanceof TransactionControl)
    await assert.rejects(db.query({ name: 'a\0COMMIT', text: 'SELECT 1' }), /NUL/)
    throw new Error('undo')
  })
  await assert.rejects(failing, /undo/)
  assert.deepEqual(await stored(), [])
})

for (const Pool of [pg.Pool, ...(pg.native ? [pg.native.Pool] : [])]) {
  test(`a lone write is stored though the pool's last user left a BEGIN in flight (${Pool === pg.Pool ? 'JavaScript' : 'native'})`, async (t) => {
    const pool = new Pool({ ...server.config, max: 1 })
    const db = createDatabase(pool)
    t.after(() => db.end().then(() => pool.end()))
    await db.run(() => db.query('SELECT 1'))
    const other = await pool.connect()
    void other.query('BEGIN')
    other.release()
    await db.run(() => insert(db, 1))
    assert.deepEqual(await stored(), [1])
  })
}

test("an error under pg's rows option is answered, and the connection is used again", async (t) => {
  const db = server.open(t, { max: 1, send: 'batch' })
  await db.run(async () => {
    const before = await pid(db)
    for (const text of ['SELEC', 'SELECT 1 / (3 - n) FROM generate_series(1, 5) AS n']) {
      await rejection(db.query({ text, rows: 1 } as any))
      const query = { text, rows: 1 } as any
      assert.ok(await new Promise((resolve) => db.pool.query(new pg.Query(query, resolve as any))))
    }
    await assert.rejects(
      db.query({ text: 'INSERT INTO checked_at_commit VALUES (1), (1)', rows: 1 } as any),
      { code: '23505' },
    )
    assert.equal(await pid(db), before)
  })
})

test('too many parameters, and a method used as a tag, are named as the cause', async (t) => {
  const db = server.open(t)
  await assert.rejects(db.pool.query('SELECT 1', Array(65_536).fill(1)), /65536 parameters.*65,535/)
  await assert.rejects(
    db.run(() => (db.one as any)`SELECT ${1}`),
    /db\.one\(sql`/,
  )
})

test('a cursor loses no row on a source that answers two commands with one result', async (t) => {
  const pool = new pg.Pool(server.config)
  const db = createDatabase(async () => {
    const client = await pool.connect()
    const query = async (text, values) =>
      [await client.query(text, Array.isArray(values) ? values : [])].flat().at(-1)
    return { connection: { query }, release: (error) => client.release(error) }
  })
  t.after(() => db.end().then(() => pool.end()))
  let count = 0
  await db.run(async () => {
    for await (const _ of db.cursor('SELECT generate_series(1, 2500)')) count++
  })
  assert.equal(count, 2500)
})

test("an error's stack reaches through the transaction and the atomic to the handler", async (t) => {
  const db = server.open(t)
  async function inner() {
    await db.query('SELECT 1 / 0')
  }
  async function middle() {
    await db.runAtomic(inner)
  }
  async function handler() {
    await db.runAs({}, async () => await db.runTransaction(middle))
  }
  assert.match((await rejection(db.run(handler))).stack, /inner[^]*middle[^]*handler/)
})

async function inChild(config: object, body: string) {
  const script = `
    import { text } from 'node:stream/consumers'
    import { createDatabase } from ${JSON.stringify(new URL('../../src/index.ts', import.meta.url).href)}
    const db = createDatabase(${JSON.stringify({ ...server.config, ...config })})
    await db.run(async () => { ${body} })
    await db.end()`
  const args = [...TYPESCRIPT_FLAGS, '--input-type=module', '-e', script]
  return (await promisify(execFile)(process.execPath, args, { timeout: 60_000 })).stdout.trim()
}

test('in processes of their own', { concurrency: true }, async (t) => {
  await Promise.all([
    t.test('no query_timeout timer outlives db.end()', async () => {
      const body = `console.log(await text(db.copyTo('COPY (SELECT 1) TO STDOUT'))); await db.describe('SELECT 1')`
      assert.equal(await inChild({ query_timeout: 600_000 }, body), '1')
    }),
    t.test(
      'an answer that came during a stall of the event loop is read before its watchdog fires',
      async () => {
        const body = `await db.runTransaction(async () => {
        const stall = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3200)
        await db.runAtomic(() => db.query('SELECT 1 / 0').finally(() => setImmediate(stall))).catch(() => {})
        console.log((await db.one('SELECT 2 AS n')).n)
      })`
        assert.equal(await inChild({}, body), '2')
      },
    ),
  ])
})
