import assert from 'node:assert/strict'
import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { beforeEach, describe, test } from 'node:test'
import { inspect } from 'node:util'
import pg from 'pg'
import { createDatabase } from 'pg-ambient'
import { freshDatabase, SEND } from '../support/database.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE notes (id int PRIMARY KEY)')
beforeEach(() => server.admin('DELETE FROM notes'))

const INSERT = 'INSERT INTO notes VALUES ($1)'
const TENANT = "SELECT current_setting('app.tenant', true) AS tenant"
const stored = async () => (await server.admin('SELECT id FROM notes ORDER BY id')).map(({ id }) => id)
const backends = (where) =>
  server.admin(`SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND ${where}`)
const sleeping = () => backends("wait_event = 'PgSleep'")
const needsEvents = { skip: ['custom', 'native'].includes(SEND) && "needs pg's JavaScript client" }

/** Each way of running one statement on a pool. */
const ROUTES = {
  'query()': (pool, text, values?) => pool.query(text, values),
  'query(callback)': (pool, text, values?) =>
    new Promise((resolve, reject) => {
      pool.query(text, values, (error, result) => (error ? reject(error) : resolve(result)))
    }),
  'connect()': async (pool, text, values?) => {
    const client = await pool.connect()
    return client.query(text, values).finally(() => client.release())
  },
  'connect(callback)': (pool, text, values?) =>
    new Promise((resolve, reject) => {
      pool.connect((error, client, release) => {
        if (error) return reject(error)
        client.query(text, values, (error, result) => {
          release()
          if (error) reject(error)
          else resolve(result)
        })
      })
    }),
}

for (const [name, run] of Object.entries(ROUTES)) {
  describe(name, () => {
    test('gives the results and errors of pg, with no session', async (t) => {
      const db = server.open(t)
      const { rows, command, rowCount } = await run(db.pool, 'SELECT $1::int AS n', [7])
      assert.deepEqual({ rows, command, rowCount }, { rows: [{ n: 7 }], command: 'SELECT', rowCount: 1 })
      await assert.rejects(run(db.pool, 'SELECT 1 / 0'), { code: '22012' })
    })

    test('holds no more connections than the cap', async (t) => {
      const db = server.open(t, { max: 6 })
      const holder = await server.connect(t)
      await holder.query('BEGIN; LOCK notes')
      await db.run(
        async () => {
          const all = Promise.all([1, 2, 3, 4, 5, 6].map((id) => run(db.pool, INSERT, [id])))
          await until(async () => (await backends("wait_event_type = 'Lock'")).length >= 2)
          await holder.query('COMMIT')
          await all
          assert.equal(db.session!.stats.peakConnections, 2)
        },
        { maxConcurrency: 2 },
      )
      assert.equal((await stored()).length, 6)
    })

    test("is cancelled on the server by the session's signal", needsEvents, async (t) => {
      const db = server.open(t)
      const controller = new AbortController()
      let statement
      const running = db.run(() => (statement = run(db.pool, 'SELECT pg_sleep(60)')), {
        signal: controller.signal,
      })
      await until(async () => (await sleeping()).length === 1)
      const reason = new Error('stop')
      controller.abort(reason)
      await Promise.all([running, statement].map((work) => assert.rejects(work, reason)))
      await until(async () => (await sleeping()).length === 0)
    })

    test("stops waiting for a connection at the session's deadline", async (t) => {
      const db = server.open(t, { max: 1 })
      const held = await db.pool.connect()
      let waiting
      const running = db.run(() => (waiting = run(db.pool, INSERT, [1])), { timeoutMillis: 20 })
      await Promise.all([running, waiting].map((work) => assert.rejects(work, { name: 'DeadlineExceeded' })))
      held.release()
      assert.equal((await db.pool.query('SELECT FROM notes')).rowCount, 0)
    })

    test('carries the settings of its own session only', async (t) => {
      const db = server.open(t, { max: 1 })
      const tenants = ['a', 'b', '', 'a', '', 'b']
      const seen = await Promise.all(
        tenants.map((tenant) =>
          db.run(() => run(db.pool, TENANT), tenant ? { settings: { 'app.tenant': tenant } } : {}),
        ),
      )
      assert.deepEqual(
        seen.map(({ rows }) => rows[0].tenant ?? ''),
        tenants,
      )
    })

    test('commits and rolls back with the current transaction, on a pool of one', async (t) => {
      const db = server.open(t, { max: 1 })
      await db.run(async () => {
        await db.runTransaction(async () => {
          await Promise.all([1, 2].map((id) => run(db.pool, INSERT, [id])))
          assert.deepEqual(await stored(), [])
        })
        const undone = db.runTransaction(async () => {
          await run(db.pool, INSERT, [3])
          throw new Error('undo')
        })
        await assert.rejects(undone, /undo/)
      })
      assert.deepEqual(await stored(), [1, 2])
    })

    test('fails the transaction with an error that was swallowed', async (t) => {
      const db = server.open(t)
      const swallowing = db.transaction(async () => {
        await run(db.pool, INSERT, [1])
        await run(db.pool, INSERT, [1]).catch(() => {})
      })
      await assert.rejects(db.run(swallowing), { name: 'TransactionAborted' })
      assert.deepEqual(await stored(), [])
    })

    test('is refused once its transaction has ended', async (t) => {
      const db = server.open(t)
      const late = await db.run(() =>
        db.runTransaction(() => db.session!.bind(() => run(db.pool, INSERT, [1]))),
      )
      await assert.rejects(late(), { name: 'TransactionClosed' })
      assert.deepEqual(await stored(), [])
    })

    test('is refused once the database has ended', async (t) => {
      const db = server.open(t)
      await db.end()
      await assert.rejects(run(db.pool, 'SELECT 1'), { name: 'DatabaseEnded' })
    })
  })
}

describe('callbacks', () => {
  test("run in their caller's async context, whoever had the connection before", async (t) => {
    const db = server.open(t, { max: 1 })
    const other = new AsyncLocalStorage()
    const names = ['a', 'b', 'c', 'd']
    const visit = () =>
      new Promise((resolve) => {
        const seen: string[] = []
        const note = () => seen.push(`${db.session?.name}${other.getStore()}`)
        db.pool.connect((_error, client, release) => {
          note()
          client!.query('SELECT 1 / 0', () => {
            note()
            release()
            db.pool.query('SELECT $1::int', [1], () => resolve(note() && seen))
          })
        })
      })
    assert.deepEqual(
      await Promise.all(names.map((name) => db.run(() => other.run(name, visit), { name }))),
      names.map((name) => Array(3).fill(name + name)),
    )
  })

  test('stay in the transaction, which waits for a chain that nobody awaits', async (t) => {
    const db = server.open(t)
    await db.run(() =>
      db.runTransaction(() => {
        db.pool.query(INSERT, [1], () => db.pool.query(INSERT, [2], () => {}))
      }),
    )
    assert.deepEqual(await stored(), [1, 2])
  })

  test('see no session when they were given outside any', async (t) => {
    const db = server.open(t)
    assert.equal(
      await new Promise((resolve) => db.pool.query('SELECT 1', () => resolve(db.session))),
      undefined,
    )
  })

  test('are never called synchronously, and make the call return nothing', async (t) => {
    const db = server.open(t)
    const order: unknown[] = []
    const done = deferred()
    order.push(db.pool.query('BEGIN', (error) => done.resolve(void order.push(error.name))))
    await done.promise
    assert.deepEqual(order, [undefined, 'TransactionControl'])
  })

  test('may be given in the config', async (t) => {
    const db = server.open(t)
    const client = await db.pool.connect()
    const rows = await new Promise((resolve) => {
      client.query({ text: 'SELECT 1 AS n', callback: (_error, result) => resolve(result.rows) } as any)
    })
    client.release()
    assert.deepEqual(rows, [{ n: 1 }])
  })
})

describe('outside any session', () => {
  test('the whole pool is lent, whatever the cap', async (t) => {
    const db = server.open(t, { max: 3 }, { maxConcurrency: 1 })
    const clients = await Promise.all([1, 2, 3].map(() => db.pool.connect()))
    assert.equal(db.stats().inUse, 3)
    for (const client of clients) client.release()
    await assert.rejects(db.query('SELECT 1'), { name: 'NoSessionAvailable' })
  })

  test('a client keeps its connection, and runs what a transaction cannot', async (t) => {
    const db = server.open(t)
    const client = await db.pool.connect()
    await client.query('CREATE TEMP TABLE scratch AS SELECT 1 AS n')
    await client.query('VACUUM scratch')
    assert.deepEqual((await client.query('SELECT n FROM scratch')).rows, [{ n: 1 }])
    client.release()
  })

  test('a client that is held for long is not taken for a leak', async (t) => {
    const errors: string[] = []
    const db = server.open(t, {}, { leakTimeoutMillis: 1, onError: (error: any) => errors.push(error.name) })
    const client = await db.pool.connect()
    await db.run(() => db.pool.connect())
    await until(() => errors.length > 0)
    await client.query('SELECT 1')
    client.release()
    assert.deepEqual(errors, ['ConnectionLeak'])
  })

  test('a client hears notifications', needsEvents, async (t) => {
    const db = server.open(t)
    const client = await db.pool.connect()
    await client.query('LISTEN news')
    const heard = once(client, 'notification')
    await server.admin("NOTIFY news, 'hello'")
    assert.equal((await heard)[0].payload, 'hello')
    client.release(true)
  })
})

describe('a client in a transaction', () => {
  test('takes a turn per statement, so others run while it is held', async (t) => {
    const db = server.open(t, { max: 1 })
    await db.run(() =>
      db.runTransaction(async () => {
        const [first, second] = await Promise.all([db.pool.connect(), db.pool.connect()])
        await first.query(INSERT, [1])
        await db.query(INSERT, [2])
        await second.query(INSERT, [3])
        await db.runAtomic(() => db.query(INSERT, [4]))
        await first.query(INSERT, [5])
        first.release()
        second.release()
      }),
    )
    assert.deepEqual(await stored(), [1, 2, 3, 4, 5])
  })

  test('follows its caller into an atomic', async (t) => {
    const db = server.open(t)
    await db.run(() =>
      db.runTransaction(async () => {
        const client = await db.pool.connect()
        const failing = db.runAtomic(async () => {
          await client.query(INSERT, [1])
          await client.query(INSERT, [1])
        })
        await assert.rejects(failing, { code: '23505' })
        await client.query(INSERT, [2])
        client.release()
      }),
    )
    assert.deepEqual(await stored(), [2])
  })

  test('does not hold up the commit if it is never released, and is refused afterwards', async (t) => {
    const db = server.open(t)
    const client = await db.run(() =>
      db.runTransaction(async () => {
        const client = await db.pool.connect()
        await client.query(INSERT, [1])
        return client
      }),
    )
    await assert.rejects(client.query(INSERT, [2]), { name: 'TransactionClosed' })
    await assert.rejects(client.query('BEGIN'), { name: 'TransactionClosed' })
    assert.deepEqual(await stored(), [1])
  })

  test('cannot destroy the connection by release(error) or end()', async (t) => {
    const db = server.open(t)
    await db.run(() =>
      db.runTransaction(async () => {
        await db.query(INSERT, [1])
        ;(await db.pool.connect()).release(true)
        await ((await db.pool.connect()) as any).end()
        await db.query(INSERT, [2])
      }),
    )
    assert.deepEqual(await stored(), [1, 2])
  })
})

describe('a client', () => {
  test('stays with the scope that borrowed it', async (t) => {
    const db = server.open(t)
    const client = await db.run(() => db.pool.connect(), { settings: { 'app.tenant': 'a' } })
    const other = db.transaction(async () => (await client.query(TENANT)).rows)
    assert.deepEqual(await db.run(other, { settings: { 'app.tenant': 'b' } }), [{ tenant: 'a' }])
    client.release()
  })

  test("ignores a second release, and cannot reach the next borrower's connection", async (t) => {
    const db = server.open(t, { max: 1 })
    const first = await db.pool.connect()
    first.release()
    const second = await db.pool.connect()
    first.release(true)
    await assert.rejects(first.query(INSERT, [1]), { name: 'ConnectionReleased' })
    await second.query(INSERT, [2])
    second.release()
    assert.deepEqual(await stored(), [2])
  })

  test('is replaced after release(true)', async (t) => {
    const db = server.open(t, { max: 1 })
    const client = await db.pool.connect()
    const before = await client.query('SELECT pg_backend_pid()')
    client.release(true)
    assert.notDeepEqual((await db.pool.query('SELECT pg_backend_pid()')).rows, before.rows)
  })

  test('takes name, rowMode and types, with the values beside the config', needsEvents, async (t) => {
    const db = server.open(t, { max: 1 })
    const types = { getTypeParser: () => (text) => `<${text}>` }
    const config = { name: 'echo', text: 'SELECT $1::int', rowMode: 'array', types } as any
    const echo = async (n) => (await ROUTES['connect()'](db.pool, config, [n])).rows
    assert.deepEqual(await db.run(() => echo(1)), [['<1>']])
    assert.deepEqual(await db.run(() => db.runTransaction(() => echo(2))), [['<2>']])
    assert.deepEqual(await db.run(() => echo(3), { settings: { 'app.tenant': 'a' } }), [['<3>']])
  })

  test('keeps its type parsers to itself', needsEvents, async (t) => {
    const db = server.open(t, { max: 1 })
    const client = await db.pool.connect()
    client.setTypeParser(23, (text) => `<${text}>`)
    assert.deepEqual((await client.query('SELECT 1 AS n')).rows, [{ n: '<1>' }])
    client.release()
    assert.deepEqual((await db.pool.query('SELECT 1 AS n')).rows, [{ n: 1 }])
  })

  test('hears its own notices and no others, in its own scope', needsEvents, async (t) => {
    const db = server.open(t)
    const heard: string[] = []
    const raise = (text) => `DO $$ BEGIN RAISE NOTICE '${text}'; END $$`
    const work = db.transaction(async () => {
      const client = await db.pool.connect()
      client.on('notice', ({ message }) => heard.push(`${message} in ${db.session?.name}`))
      await db.query(raise('theirs'))
      await client.query(raise('mine'))
      client.release()
    })
    await db.run(work, { name: 'a' })
    assert.deepEqual(heard, ['mine in a'])
  })

  test('reports a killed backend once, and frees the slot without a release', needsEvents, async (t) => {
    const db = server.open(t, { max: 1 }, { onError() {} })
    const client = await db.pool.connect()
    const errors: any[] = []
    client.on('error', (error) => errors.push(error))
    const { rows } = await client.query('SELECT pg_backend_pid() AS pid')
    await server.admin('SELECT pg_terminate_backend($1)', [rows[0].pid])
    await db.pool.query('SELECT 1')
    await assert.rejects(client.query('SELECT 1'))
    assert.equal(errors.length, 1)
  })
})

describe('the pool object', () => {
  test('is a pg.Pool with "Pool" in its class name, and shows no password', async (t) => {
    const db = server.open(t, { password: 'not-for-logs' })
    assert.ok(db.pool instanceof pg.Pool)
    assert.match(db.pool.constructor.name, /Pool/)
    assert.doesNotMatch(inspect(db.pool, { depth: 5 }) + JSON.stringify(db.pool), /not-for-logs/)
  })

  test('shows no password from a connection string either', async () => {
    const db = createDatabase(Object.assign(new URL(server.url), { password: 'not-for-logs' }).href)
    assert.doesNotMatch(inspect(db.pool, { depth: 5 }) + JSON.stringify(db.pool), /not-for-logs/)
    await db.end()
  })

  test('refuses to serve as the config of another pool', async (t) => {
    const db = server.open(t)
    const mistaken = new pg.Pool({ ...db.pool, ...server.config } as any)
    await assert.rejects(async () => mistaken.query('SELECT 1'), /more than one copy of pg/)
  })

  test('counts as pg does', needsEvents, async (t) => {
    const { pool } = server.open(t, { max: 1 })
    const counts = () => [pool.totalCount, pool.idleCount, pool.waitingCount]
    const client = await pool.connect()
    const waiting = pool.query('SELECT 1')
    assert.deepEqual(counts(), [1, 0, 1])
    client.release()
    await waiting
    assert.deepEqual(counts(), [1, 1, 0])
  })

  test('lets a connect listener set up each new connection', needsEvents, async (t) => {
    const db = server.open(t)
    db.pool.on('connect', (client) => void client.query("SET application_name = 'set up'"))
    const read = db.transaction(() => db.query('SELECT current_setting($1) AS name', ['application_name']))
    assert.deepEqual((await db.run(read)).rows, [{ name: 'set up' }])
  })

  test("tells its error listeners of an idle connection's loss", needsEvents, async (t) => {
    const db = server.open(t, {}, { onError() {} })
    const { rows } = await db.pool.query('SELECT pg_backend_pid() AS pid')
    const lost = once(db.pool, 'error')
    await server.admin('SELECT pg_terminate_backend($1)', [rows[0].pid])
    assert.ok((await lost)[0] instanceof Error)
  })

  test('leaves no listener on a pool that it was given', async () => {
    const pool = new pg.Pool(server.config)
    const db = createDatabase(pool)
    await db.pool.query('SELECT 1')
    await db.end()
    assert.deepEqual(pool.eventNames(), [])
    await pool.end()
  })

  test('stays open after end(), in either style', async (t) => {
    const db = server.open(t)
    await db.pool.end()
    await new Promise<void>((resolve) => db.pool.end(resolve))
    assert.equal(db.pool.ending, false)
    assert.equal((await db.pool.query('SELECT 1')).rowCount, 1)
  })
})
