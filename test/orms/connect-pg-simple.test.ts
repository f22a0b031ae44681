import assert from 'node:assert/strict'
import { AsyncResource } from 'node:async_hooks'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { beforeEach, test } from 'node:test'
import { promisify } from 'node:util'
import connectPgSimple from 'connect-pg-simple'
import express from 'express'
import expressSession from 'express-session'
import { session, transactional } from 'pg-ambient/express'
import { deferred, until } from '../support/wait.js'
import { db, server, stored, tenant } from './recipes/db.js'

await server.admin(readFileSync(new URL('node_modules/connect-pg-simple/table.sql', import.meta.url), 'utf8'))
await server.admin('GRANT ALL ON session TO PUBLIC')
beforeEach(() => server.admin('DELETE FROM session; DELETE FROM notes'))

// Catches the recipe's timer, with the context that it was started in, to fire it without the wait.
const { setInterval } = globalThis
let firePruneTimer
globalThis.setInterval = ((fn, millis) => {
  if (millis === 15 * 60_000) firePruneTimer = AsyncResource.bind(fn)
  return setInterval(fn, millis)
}) as typeof setInterval
const { store } = await import('./recipes/connect-pg-simple.js')
globalThis.setInterval = setInterval

const sids = async () => (await server.admin('SELECT sid FROM session ORDER BY sid')).map(({ sid }) => sid)
const save = (sid) => promisify(store.set).call(store, sid, { cookie: {} })

test('the store joins the current transaction', async () => {
  await db.run(db.transaction(() => save('kept')))
  await assert.rejects(
    db.run(db.transaction(() => save('undone').then(() => Promise.reject(new Error('undo'))))),
    /undo/,
  )
  assert.deepEqual(await sids(), ['kept'])
})

for (const order of ['before', 'after']) {
  test(`sessions are saved around a request's transaction, mounted ${order} the middleware`, async (t) => {
    const middleware = [
      expressSession({ store, secret: 'test', resave: false, saveUninitialized: false }),
      session(db, tenant('tenant-a')),
    ]
    const errors: unknown[] = []
    const app = express().use(order === 'before' ? middleware : middleware.reverse())
    const visit = async (req, res) => {
      const visits = (req.session.visits = (req.session.visits ?? 0) + 1)
      await db.query('INSERT INTO notes VALUES ($1)', [visits])
      res.status(visits === 2 ? 422 : 200).json(visits)
    }
    app.get('/', transactional(db, visit)).use((error, _req, _res, next) => next(errors.push(error) && error))
    const listener = app.listen(0, '127.0.0.1')
    t.after(() => listener.close().closeAllConnections())
    await once(listener, 'listening')

    const seen: unknown[] = []
    for (let cookie = ''; seen.length < 3;) {
      const response = await fetch(`http://127.0.0.1:${listener.address().port}/`, { headers: { cookie } })
      cookie ||= response.headers.get('set-cookie')!.split(';')[0]
      seen.push(await response.json())
    }
    assert.deepEqual({ seen, errors, notes: await stored() }, { seen: [1, 2, 3], errors: [], notes: [1, 3] })
  })
}

test("the store's own prune timer is stuck in the transaction that first used it", async (t) => {
  const logged = deferred<any>()
  const Store = connectPgSimple(expressSession)
  const own = new Store({
    pool: db.pool,
    pruneSessionInterval: 0.01,
    errorLog: (_, error) => logged.resolve(error),
  })
  const keepAlive = setInterval(() => {}, 1000)
  t.after(() => (clearInterval(keepAlive), own.close()))
  await db.run(db.transaction(() => promisify(own.get).call(own, 'none')))
  assert.equal((await logged.promise).name, 'TransactionClosed')
})

test("the recipe's timer prunes, and no request starts another", async () => {
  await db.run(db.transaction(() => Promise.all([save('fresh'), save('stale')])))
  await server.admin("UPDATE session SET expire = '2000-01-01' WHERE sid = 'stale'")
  firePruneTimer()
  await until(async () => (await sids()).join() === 'fresh')
  assert.equal(store.pruneTimer, undefined)
})
