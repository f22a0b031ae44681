import assert from 'node:assert/strict'
import net from 'node:net'
import { test } from 'node:test'
import pg from 'pg'
import { AcquireTimeout, createDatabase } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()
const { blocked, closedGate, terminate } = await numbersTable(server)
const hasOnConnect = process.env.TEST_PG !== 'oldest'

const STUCK: Record<string, (first: () => boolean) => object> = {
  'a verify that never answers': (first) => ({ verify: (_client, done) => first() || done() }),
  ...(hasOnConnect && {
    'an onConnect that never settles': (first) => ({ onConnect: () => first() && new Promise(() => {}) }),
    'an onConnect whose query never ends': (first) => ({
      onConnect: (client) => first() && client.query('SELECT pg_sleep(600)'),
    }),
  }),
}

test('a connection that is never ready gives its slot up', { concurrency: true }, async (t) => {
  const check = ([name, hooks]: (typeof cases)[0]) =>
    t.test(name, async (t) => {
      let calls = 0
      const config = { max: 1, send: 'batch' as const, ...hooks(() => calls++ === 0) }
      const db = server.open(t, config, { acquireTimeoutMillis: 1000, onError() {} })
      await assert.rejects(
        db.run(() => db.query('SELECT 1')),
        AcquireTimeout,
      )
      await until(() => db.run(() => db.query('SELECT 1')).catch(() => false))
    })
  const cases = Object.entries(STUCK)
  await Promise.all(cases.map(check))
})

for (const owner of ['ours', 'passed in']) {
  test(`a connection that breaks while it is verified crashes nothing, in a pool that is ${owner}`, async (t) => {
    let calls = 0
    let terminated
    const verify = (client, done) => {
      if (calls++ > 0) return done()
      client.once('end', () => done())
      terminated = terminate(client.processID)
    }
    const config = { ...server.config, max: 1, verify } as pg.PoolConfig
    const pool = owner === 'ours' ? undefined : new pg.Pool(config)
    const db = createDatabase(pool ?? config, { onError() {} })
    t.after(() => db.end().then(() => pool?.end()))
    await db.run(() => db.query('SELECT 1')).catch(() => {})
    assert.deepEqual(await db.run(() => db.one('SELECT 1 AS n')), { n: 1 })
    await terminated
  })
}

test("a cancel goes through the config's stream", async (t) => {
  // The host and port of the config lead nowhere, as with a cloud provider's connector.
  const stream = () => {
    const socket = new net.Socket()
    const connect = socket.connect.bind(socket)
    return Object.assign(socket, { connect: () => connect(server.config.port!, server.config.host!) })
  }
  let sockets = 0
  const db = server.open(t, { host: '/nowhere', send: 'batch', stream: () => (sockets++, stream()) })
  const gate = await closedGate(t)
  await transact(db, async () => {
    const controller = new AbortController()
    const waiting = rejection(db.runAtomic(() => db.query(gate.pass), { signal: controller.signal }))
    await blocked(1)
    controller.abort()
    await waiting
    await db.query('SELECT 1')
  })
  assert.ok(sockets >= 2)
})

test('a client that lacks a private part of pg is refused with an error that names the part', async (t) => {
  class Changed extends pg.Client {
    connect(callback?: any): any {
      return super.connect((error) => {
        ;(this as any).connection.requestSsl = undefined
        callback(error)
      })
    }
  }
  const db = server.open(t, { max: 1, send: 'batch', Client: Changed as any })
  await assert.rejects(
    db.run(() => db.query('SELECT 1')),
    /This version of pg lacks connection\.requestSsl/,
  )
})
