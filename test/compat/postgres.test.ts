import assert from 'node:assert/strict'
import domain from 'node:domain'
import { once } from 'node:events'
import http from 'node:http'
import { beforeEach, test } from 'node:test'
import pg from 'pg'
import { TransactionAborted } from 'pg-ambient'
import db from 'pg-ambient/compat'
import Cursor from 'pg-cursor'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
await server.admin('CREATE TABLE notes (note text PRIMARY KEY)')
beforeEach(() => server.admin('TRUNCATE notes'))

const stored = async () => (await server.admin('SELECT note FROM notes ORDER BY 1')).map(({ note }) => note)

function openPool(t, config = {}) {
  const pool = new pg.Pool({ ...server.config, ...config }).on('error', () => {})
  cleanup(t, () => pool.end())
  return pool
}

/** As an application does it, with a new function for each request. */
function install(pool, options?) {
  const d = domain.create()
  const connect = () =>
    new Promise<any>((resolve, reject) => {
      pool.connect((error, connection, release) => (error ? reject(error) : resolve({ connection, release })))
    })
  db.install(d, connect, options)
  return d
}

async function query(text, values?) {
  const { connection, release } = await db.getConnection()
  return (await connection.query(text, values).finally(release)).rows
}

const INSERT = 'INSERT INTO notes VALUES ($1)'
const insert = (note) => query(INSERT, [note])

async function serve(t, handler) {
  const app = http.createServer(handler).listen(0, '127.0.0.1')
  await once(app, 'listening')
  const agent = new http.Agent({ keepAlive: true })
  cleanup(t, () => {
    agent.destroy()
    app.close()
  })
  return (path) =>
    new Promise<string>((resolve, reject) => {
      const { port } = app.address() as any
      http
        .get({ host: '127.0.0.1', port, path, agent }, (response) => resolve(response.toArray().then(String)))
        .on('error', reject)
    })
}

test('a transaction commits, and a failed atomic inside it is undone alone', async (t) => {
  const proxy = await startProxy(t, server.config)
  const twice = db.atomic(async () => {
    await insert('b')
    await insert('b')
  })
  await install(openPool(t, proxy.config)).run(
    db.transaction(async () => {
      await db.atomic(insert)('a')
      await assert.rejects(twice(), { code: '23505' })
    }),
  )
  assert.deepEqual(await stored(), ['a'])
  assert.deepEqual(proxy.statements, [
    ...['BEGIN', 'SAVEPOINT pg_ambient_1', INSERT, 'RELEASE SAVEPOINT pg_ambient_1'],
    ...['SAVEPOINT pg_ambient_1', INSERT, INSERT],
    ...['ROLLBACK TO SAVEPOINT pg_ambient_1', 'RELEASE SAVEPOINT pg_ambient_1', 'COMMIT'],
  ])
})

test('a transaction that swallows an error rejects, stores nothing and costs no reconnect', async (t) => {
  const pool = openPool(t)
  const swallow = db.transaction(() => insert('a').then(() => insert('a').catch(() => {})))
  await assert.rejects(install(pool).run(swallow), TransactionAborted)
  assert.deepEqual(await stored(), [])
  assert.deepEqual([pool.totalCount, pool.idleCount], [1, 1])
})

test('a killed backend fails its transaction, and the session goes on', async (t) => {
  await install(openPool(t, { max: 1 }), { maxConcurrency: 1 }).run(async () => {
    const killed = db.transaction(() => query('SELECT pg_terminate_backend(pg_backend_pid())'))
    await assert.rejects(killed(), { code: '57P01' })
    await insert('a')
  })
  assert.deepEqual(await stored(), ['a'])
})

test('a borrowed connection takes cursors', async (t) => {
  await install(openPool(t)).run(async () => {
    const { connection, release } = await db.getConnection()
    const cursor = connection.query(new Cursor('SELECT generate_series(1, 3) AS n'))
    assert.deepEqual(await cursor.read(2), [{ n: 1 }, { n: 2 }])
    await cursor.close()
    release()
  })
})

test("query callbacks run in their caller's session, whoever opened the socket", async (t) => {
  const pool = openPool(t, { max: 1 })
  const check = async () => {
    const { session } = db
    const { connection, release } = await db.getConnection()
    const inCallback = await new Promise((resolve) => connection.query('SELECT 1', () => resolve(db.session)))
    release()
    assert.equal(inCallback, session)
  }
  await Promise.all(
    [check, db.transaction(check), db.atomic(check), check].map((fn) => install(pool).run(fn)),
  )
})

test('sessions leave nothing on the clients of the pool that they share', async (t) => {
  const pool = openPool(t, { max: 1 })
  const listeners = async () => {
    await install(pool).run(() => query('SELECT 1'))
    const client: any = await pool.connect()
    client.release()
    return [client.listenerCount('error'), client.connection.listenerCount('readyForQuery')]
  }
  assert.deepEqual(await listeners(), await listeners())
})

test('interleaved HTTP requests each keep their own transaction and cap', async (t) => {
  const pool = openPool(t, { max: 4 })
  let overCap = false
  let paired = deferred()
  let arrivals = 0
  const handle = db.transaction(async (note) => {
    await insert(`${note} first`)
    // Each waits for another to be halfway through its own transaction.
    const { promise } = paired
    if (++arrivals % 2 === 0) {
      paired.resolve()
      paired = deferred()
    }
    await promise
    await db.atomic(insert)(`${note} second`)
    if (Number(note) % 3 === 0) throw new Error('refused')
  })
  const get = await serve(t, (req, res) => {
    let held = 0
    const d = install(pool, {
      maxConcurrency: 2,
      onConnectionStart: () => (overCap ||= ++held > 2),
      onConnectionFinish: () => held--,
    })
    d.add(req)
    d.add(res)
    req.resume().on('end', async () => {
      await Promise.all([1, 2, 3, 4].map(() => query('SELECT 1')))
      res.end(await handle(req.url.slice(1)).then(() => 'stored', String))
    })
  })

  const ids = [...Array(24).keys()]
  const replies = []
  for (const wave of [ids.slice(0, 12), ids.slice(12)]) {
    replies.push(...(await Promise.all(wave.map((id) => get(`/${id}`)))))
  }
  assert.deepEqual(
    replies,
    ids.map((id) => (id % 3 ? 'stored' : 'Error: refused')),
  )
  const expected = ids.filter((id) => id % 3).flatMap((id) => [`${id} first`, `${id} second`])
  assert.deepEqual((await stored()).sort(), expected.sort())
  assert.equal(overCap, false)
  assert.equal(pool.idleCount, pool.totalCount)
})

test("assign lets a test's transaction hold the work of HTTP requests", async (t) => {
  const pool = openPool(t)
  let testSession
  const get = await serve(t, (req, res) => {
    const d = install(pool)
    testSession.assign(d)
    d.run(() =>
      db
        .atomic(insert)(req.url)
        .then(() => res.end()),
    )
  })
  const inTest = db.transaction(async () => {
    testSession = db.session
    await Promise.all([get('/a'), get('/b')])
    assert.equal((await query('SELECT * FROM notes')).length, 2)
    throw new Error('undo')
  })
  await assert.rejects(install(pool).run(inTest), /undo/)
  assert.deepEqual(await stored(), [])
})
