import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { beforeEach, describe, test } from 'node:test'
import { setImmediate, setTimeout } from 'node:timers/promises'
import { PrismaPg } from '@prisma/adapter-pg'
import fc from 'fast-check'
import { deferred } from '../support/wait.js'
import { db, server, stored, tenant } from './recipes/db.js'
import { PrismaClient } from './recipes/generated/client.js'
import { prisma } from './recipes/prisma.js'

const TENANTS = 20
const bare = new PrismaClient({ adapter: new PrismaPg(db.pool) })

beforeEach(() =>
  server.admin(`
    DELETE FROM notes;
    INSERT INTO notes SELECT n, 'tenant-' || n FROM generate_series(1, ${TENANTS}) n`),
)

const as = (n, fn) => db.run(fn, tenant(`tenant-${n}`))
const find = (client, id) => client.note.findUnique({ where: { id } })

/** Both tenants ask for the first one's note, in the same tick. Gives whether each got it. */
const askTogether = async (client) =>
  (await Promise.all([1, 2].map((n) => as(n, () => find(client, 1))))).map(Boolean)

describe('without the extension', () => {
  test("findUnique calls of two requests are merged, and show one tenant's row to the other", async () => {
    assert.deepEqual(await askTogether(bare), [true, true])
  })

  test("an array transaction runs in another request's transaction, and is lost with it", async () => {
    const other = db.transaction(async () => {
      await Promise.all([find(bare, 1), written.promise])
      throw new Error('undo')
    })
    const written = deferred<unknown>()
    const undone = assert.rejects(as(1, other), /undo/)
    written.resolve(as(2, () => bare.$transaction([bare.note.create({ data: { id: 100 } })])))
    await undone
    assert.deepEqual(await written.promise, [{ id: 100, tenant: 'tenant-1', hits: 0 }])
    assert.equal((await stored()).includes(100), false)
  })
})

describe('with the extension', () => {
  test('each findUnique runs as its own tenant', async () => {
    assert.deepEqual(await askTogether(prisma), [true, false])
  })

  test('each findUnique runs in its own transaction', async () => {
    const [created, read] = [deferred(), deferred<unknown>()]
    const writer = db.transaction(async () => {
      await prisma.note.create({ data: { id: 100 } })
      created.resolve()
      await created.promise
      return Promise.all([find(prisma, 100), read.promise])
    })
    read.resolve(db.run(() => created.promise.then(() => find(prisma, 100))))
    assert.deepEqual((await db.run(writer)).map(Boolean), [true, false])
  })

  test('an extension that is added after it and awaits shared work undoes it', async () => {
    const shared = deferred()
    let arrived = 0
    const later = prisma.$extends({
      query: {
        async $allOperations({ args, query }) {
          if (++arrived === 2) shared.resolve()
          await shared.promise
          return query(args)
        },
      },
    })
    assert.deepEqual(await askTogether(later), [true, true])
  })

  /** Each gives the tenant that its statement ran as. */
  const patient = { maxWait: 60_000, timeout: 60_000 }
  const anyNote = { id: { lte: TENANTS } }
  const CALLS = [
    async (client, n) => (await find(client, n))?.tenant,
    async (client, n) =>
      (await client.note.findUniqueOrThrow({ where: { id: n }, select: { tenant: true } })).tenant,
    async (client) => (await client.note.findFirst({ where: anyNote })).tenant,
    async (client) => (await client.$queryRaw`SELECT tenant FROM notes`)[0].tenant,
    async (client, n) =>
      (await client.$transaction([client.note.count(), find(client, n)], patient))[1]?.tenant,
    async (client, n) => (await client.$transaction((tx) => find(tx, n), patient))?.tenant,
    async (client, n) =>
      (await Promise.all([find(client, n), find(client, (n % TENANTS) + 1)]))
        .flatMap((note) => note?.tenant ?? [])
        .join(),
  ]
  const microtasks = async (count) => {
    while (count-- > 0) await null
  }
  let gate: Promise<unknown> | undefined
  const PAUSES = [
    () => {},
    () => microtasks(1),
    () => microtasks(7),
    () => new Promise((resolve) => process.nextTick(resolve)),
    () => setImmediate(),
    () => setTimeout(1),
    // Wakes many requests in one tick, as a shared cache does.
    () => (gate ??= setImmediate().then(() => (gate = undefined))),
    () => db.query('SELECT 1'),
  ]
  const step = fc.record({ pause: fc.constantFrom(...PAUSES), call: fc.constantFrom(...CALLS) })
  const request = fc.record({
    n: fc.integer({ min: 1, max: TENANTS }),
    inTransaction: fc.boolean(),
    steps: fc.array(step, { minLength: 5, maxLength: 5 }),
  })
  const requests = fc.sample(request, { seed: 1, numRuns: 400 })

  /** Runs the requests, a hundred at a time, and counts the calls that did not run as their own tenant. */
  async function countStrays() {
    let strays = 0
    const serve = ({ n, inTransaction, steps }) => {
      const handler = async () => {
        for (const { pause, call } of steps) {
          await pause()
          if ((await call(prisma, n)) !== `tenant-${n}`) strays++
        }
      }
      return as(n, inTransaction ? db.transaction(handler) : handler)
    }
    for (let at = 0; at < requests.length; at += 100)
      await Promise.all(requests.slice(at, at + 100).map(serve))
    return strays
  }

  test('2,000 calls of every kind and timing all stay in their own request', async () => {
    assert.equal(await countStrays(), 0)
  })

  test('that load does stray on a client without it', async () => {
    // Strays in a transaction would wait on each other.
    const plain = requests
      .slice(0, 100)
      .map(({ n, steps: [{ pause, call }] }) =>
        as(n, async () => (await pause(), (await call(bare, n)) === `tenant-${n}`)).catch(() => false),
      )
    assert.ok((await Promise.all(plain)).includes(false))
  })
})

test('where another copy of pg takes the pool for a config, the first query says so', async (t) => {
  const { Pool } = createRequire(import.meta.url)('pg-oldest')
  // What the adapter does with anything that is not an instance of its own pg.Pool.
  const lookalike = { ...db.pool, ...server.config }
  const client = new PrismaClient({ adapter: new PrismaPg(lookalike as never) })
  t.after(() => client.$disconnect())
  await assert.rejects(async () => client.note.count(), /more than one copy of pg/)
  await assert.rejects(async () => new Pool(lookalike).query('SELECT 1'), /more than one copy of pg/)
})
