import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { describe, test } from 'node:test'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import Cursor from 'pg-cursor'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()

function open(t, config = {}, options = {}) {
  const db = createDatabase({ ...server.config, ...config }, options)
  cleanup(t, () => db.end({ timeoutMillis: 1000 }))
  return db
}

async function borrowing(pool, use) {
  const client = await pool.connect()
  try {
    return await use(client)
  } finally {
    client.release()
  }
}

/** Each gives a pool, how to end it, and how to run code in the place from which the pool is used. */
const POOLS = {
  'pg.Pool'(t, config?) {
    const pool = new pg.Pool({ ...server.config, ...config })
    cleanup(t, () => pool.ending || pool.end())
    return { pool, end: () => pool.end(), within: (fn) => fn() }
  },
  'db.pool'(t, config?) {
    const db = open(t, config)
    return { pool: db.pool, end: () => db.end(), within: (fn) => fn() }
  },
  'db.pool in a session with settings'(t, config?) {
    const db = open(t, config)
    return { pool: db.pool, end: () => db.end(), within: (fn) => db.run(fn, { settings: { 'app.id': '1' } }) }
  },
  'db.pool in a transaction'(t, config?) {
    const db = open(t, config)
    return { pool: db.pool, end: () => db.end(), within: (fn) => db.run(() => db.runTransaction(fn)) }
  },
}

// The real pool passes the same tests, which shows that they ask for what it does.
for (const [name, make] of Object.entries(POOLS)) {
  describe(name, () => {
    test('is ending while it waits for a client, and has ended afterwards', async (t) => {
      const { pool, end, within } = make(t)
      assert.deepEqual([pool.ending, pool.ended], [false, false])
      let ended
      await within(() =>
        borrowing(pool, async (client) => {
          ended = end()
          await client.query('SELECT')
          assert.deepEqual([pool.ending, pool.ended], [true, false])
        }),
      )
      await ended
      assert.deepEqual([pool.ending, pool.ended], [true, true])
    })

    test('tells of a missing query through the callback or the promise', async (t) => {
      const { pool, within } = make(t)
      await within(async () => {
        assert.ok((await new Promise((done) => pool.query(done))) instanceof Error)
        assert.ok((await new Promise((done) => pool.query(null, [], done))) instanceof TypeError)
        await assert.rejects(pool.query(undefined), TypeError)
      })
    })

    test("applies a client's type parsers to its cursors, unless they have their own", async (t) => {
      const { pool, within } = make(t)
      const read = async (client, config?) => {
        const cursor = client.query(new Cursor(`SELECT date '2020-01-02' AS day, 1 AS n`, [], config))
        return (await cursor.read(2))[0]
      }
      await within(() =>
        borrowing(pool, async (client) => {
          client.setTypeParser(pg.types.builtins.DATE, (text) => `on ${text}`)
          assert.deepEqual(await read(client), { day: 'on 2020-01-02', n: 1 })
          const types = { getTypeParser: () => () => 'own' }
          assert.deepEqual(await read(client, { types }), { day: 'own', n: 'own' })
        }),
      )
    })

    test("gives a client that shows pg's plain members", async (t) => {
      const { pool, within } = make(t, { application_name: 'shown' })
      const { host, port, user, database } = server.config
      await within(() =>
        borrowing(pool, async (client) => {
          // A transaction has no connection until its first statement.
          const [{ pid }] = (await client.query('SELECT pg_backend_pid() AS pid')).rows
          const expected = { host, port, user, database, ssl: false, binary: false, processID: pid }
          for (const [key, value] of Object.entries(expected)) assert.equal(client[key], value, key)
          assert.equal(client.connectionParameters.application_name, 'shown')
        }),
      )
    })

    test('gives a client that shows what onConnect and a connect listener put on it', async (t) => {
      const mark = Symbol('mark')
      const onConnect = (client) => void Object.assign(client, { region: 'eu', [mark]: 1 })
      const { pool, within } = make(t, { onConnect })
      pool.on('connect', (client) => (client.greet = () => 'hello'))
      const shown = (client) => [client.region, client[mark], client.greet()]
      for (let checkout = 0; checkout < 2; checkout++) {
        assert.deepEqual(await within(() => borrowing(pool, shown)), ['eu', 1, 'hello'])
      }
    })
  })
}

describe("the config's connectionTimeoutMillis", () => {
  const config = { max: 1, connectionTimeoutMillis: 1500 }
  const LONG = { acquireTimeoutMillis: 600_000 }

  // It bounds connecting too, which takes a while on a loaded machine.
  const connected = (db) => until(() => db.pool.connect().catch(() => undefined))

  test('bounds the wait for a full pool outside any session, and no other wait', async (t) => {
    const [plain, given] = [open(t, config), open(t, config, LONG)]
    const holders = await Promise.all([plain, given].map(connected))
    const patient = [plain.run(() => plain.pool.query('SELECT')), given.pool.query('SELECT')]
    await Promise.all(
      [plain.pool.query('SELECT'), plain.pool.connect()].map((waiting) =>
        assert.rejects(waiting, { name: 'AcquireTimeout', message: /1500 ms/ }),
      ),
    )
    assert.deepEqual([plain.pool.waitingCount, given.pool.waitingCount], [1, 1])
    for (const holder of holders) holder.release()
    await Promise.all(patient)
  })
})

test("docs/db-pool.md names each public member of pg's client that a borrowed one lacks", async (t) => {
  const manual = readFileSync(new URL('../../docs/db-pool.md', import.meta.url), 'utf8')
  const real = await server.connect(t)
  const members = [...Object.getOwnPropertyNames(real), ...Object.getOwnPropertyNames(pg.Client.prototype)]
  const missing = await borrowing(open(t).pool, (client) => members.filter((name) => !(name in client)))
  assert.ok(missing.includes('connection'))
  assert.deepEqual(
    missing.filter((name) => !name.startsWith('_') && !new RegExp(`\`${name}(\\(\\))?\``).test(manual)),
    [],
  )
})
