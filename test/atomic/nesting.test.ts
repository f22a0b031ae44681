import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { AcquireTimeout, NestedTransaction, TransactionAborted, TransactionClosed } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
const boom = new Error('boom')

const KINDS = ['runTransaction', 'runAtomic'] as const
const ENDINGS = ['fulfils', 'throws', 'fails in SQL', 'swallows an SQL error'] as const
const OWN_ERROR = {
  fulfils: 'none',
  throws: 'own',
  'fails in SQL': '22012',
  'swallows an SQL error': 'aborted',
}

for (const outer of KINDS) {
  for (const inner of KINDS) {
    for (const innerEnding of ENDINGS) {
      for (const outerEnding of ENDINGS) {
        test(`${outer} that ${outerEnding}, around a caught ${inner} that ${innerEnding}`, async (t) => {
          const db = server.open(t, { max: 1 })
          const end = async (ending) => {
            if (ending === 'throws') throw boom
            if (ending === 'fails in SQL') await db.query('SELECT 1 / 0')
            if (ending === 'swallows an SQL error') await rejection(db.query('SELECT 1 / 0'))
          }
          const errorOf = (promise) =>
            promise.then(
              () => 'none',
              (error) =>
                error === boom ? 'own' : error instanceof TransactionAborted ? 'aborted' : error.code,
            )

          let innerError
          const outerError = await errorOf(
            db.run(() =>
              db[outer](async () => {
                await insert(db, 1)
                innerError = await errorOf(db[inner](() => insert(db, 2).then(() => end(innerEnding))))
                await end(outerEnding)
              }),
            ),
          )

          const spoiled = inner === 'runTransaction' && innerEnding !== 'fulfils'
          let expected = OWN_ERROR[outerEnding]
          if (spoiled && outerEnding === 'fulfils') expected = 'aborted'
          if (spoiled && innerEnding !== 'throws' && outerEnding === 'fails in SQL') expected = '25P02'
          assert.deepEqual([innerError, outerError], [OWN_ERROR[innerEnding], expected])
          assert.deepEqual(
            await stored(),
            expected !== 'none' ? [] : innerEnding === 'fulfils' ? [1, 2] : [1],
          )
        })
      }
    }
  }
}

test('a joined failure spoils only the nearest atomic, and the message points to atomic', async (t) => {
  const db = server.open(t)
  await transact(db, async () => {
    await insert(db, 1)
    const error = await rejection(
      db.runAtomic(() => rejection(db.runTransaction(() => insert(db, 2).then(() => Promise.reject(boom))))),
    )
    assert.match(error.message, /db\.atomic\(\)/)
    assert.equal(error.cause, boom)
  })
  assert.deepEqual(await stored(), [1])
})

test('a joined transaction that was not awaited is waited for, even while it sleeps', async (t) => {
  const db = server.open(t)
  await transact(db, () => {
    void db.runTransaction(() => sleep(30).then(() => insert(db, 1)))
  })
  assert.deepEqual(await stored(), [1])
})

test('sibling atomics run one after another, and only the one that throws is undone', async (t) => {
  const db = server.open(t)
  const order: string[] = []
  const step = db.atomic(async (n: number) => {
    order.push(`start ${n}`)
    await insert(db, n)
    await sleep(5)
    await insert(db, n + 1)
    order.push(`end ${n}`)
    if (n === 20) throw boom
  })
  await transact(db, () => Promise.all([step(10), rejection(step(20)), insert(db, 25), step(30)]))
  assert.deepEqual(order, ['start 10', 'end 10', 'start 20', 'end 20', 'start 30', 'end 30'])
  assert.deepEqual(await stored(), [10, 11, 25, 30, 31])
})

test('a middle level that throws undoes the innermost too, and its savepoint is released', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const write = (n) => db.query(`INSERT INTO numbers VALUES (${n})`)
  await transact(db, async () => {
    await write(1)
    await db.runAtomic(() => {})
    await rejection(
      db.runAtomic(async () => {
        await write(2)
        await db.runAtomic(() => write(3))
        throw boom
      }),
    )
    await write(4)
  })
  assert.deepEqual(await stored(), [1, 4])
  assert.deepEqual(proxy.statements, [
    'BEGIN',
    'INSERT INTO numbers VALUES (1)',
    'SAVEPOINT pg_ambient_1',
    'INSERT INTO numbers VALUES (2)',
    'SAVEPOINT pg_ambient_2',
    'INSERT INTO numbers VALUES (3)',
    'ROLLBACK TO SAVEPOINT pg_ambient_1',
    'RELEASE SAVEPOINT pg_ambient_1',
    'INSERT INTO numbers VALUES (4)',
    'COMMIT',
  ])
})

test('an atomic that is running when its parent fails rejects, and writes no more', async (t) => {
  const db = server.open(t)
  const [wrote, goOn, late] = [deferred(), deferred(), deferred<any>()]
  let atomic
  const failing = transact(db, async () => {
    atomic = rejection(
      db.runAtomic(async () => {
        await insert(db, 1)
        wrote.resolve()
        await goOn.promise
        late.resolve(rejection(insert(db, 2)))
      }),
    )
    await wrote.promise
    throw boom
  })
  assert.equal(await rejection(failing), boom)
  goOn.resolve()
  assert.ok((await atomic) instanceof TransactionClosed)
  assert.ok((await late.promise) instanceof TransactionClosed)
  assert.deepEqual(await stored(), [])
})

test('work that outlives its atomic does not land in the parent', async (t) => {
  const db = server.open(t)
  await transact(db, async () => {
    const late = await db.runAtomic(() => db.session!.bind(() => insert(db, 1)))
    await assert.rejects(late(), TransactionClosed)
    await insert(db, 2)
  })
  assert.deepEqual(await stored(), [2])
})

test('an atomic does not run in a transaction that has already failed', async (t) => {
  const db = server.open(t)
  const failing = transact(db, async () => {
    await rejection(db.query('SELECT 1 / 0'))
    await db.runAtomic(() => assert.fail('ran'))
  })
  assert.equal((await rejection(failing)).cause.code, '22012')
})

test('a nested transaction with readOnly, a signal or a timeout fails alone', async (t) => {
  const db = server.open(t)
  await transact(db, async () => {
    await assert.rejects(
      db.runTransaction(() => insert(db, 1), { readOnly: true }),
      { code: '25006' },
    )
    await db.runTransaction(() => db.query('SELECT 1'), { readOnly: true })
    for (const options of [{ signal: new AbortController().signal }, { timeoutMillis: 60_000 }]) {
      await rejection(db.runTransaction(() => insert(db, 2).then(() => Promise.reject(boom)), options))
    }
    await insert(db, 3)
  })
  assert.deepEqual(await stored(), [3])
})

test('a nested durable transaction is refused, and harms nothing', async (t) => {
  const db = server.open(t)
  const durable = db.transaction((n: number) => insert(db, n), { durable: true })
  await transact(db, async () => {
    await assert.rejects(durable(1), NestedTransaction)
    await insert(db, 2)
  })
  await db.run(() => durable(3))
  assert.deepEqual(await stored(), [2, 3])
})

test('a nested scope may ask only for the isolation level in force', async (t) => {
  const db = server.open(t)
  const check = async (inForce, other) => {
    for (const kind of KINDS) {
      await assert.rejects(
        db[kind](() => assert.fail('ran'), { isolation: other }),
        NestedTransaction,
      )
      assert.equal(await db[kind](() => 'ran', { isolation: inForce }), 'ran')
    }
  }
  await transact(db, () => check('serializable', 'read committed'), { isolation: 'serializable' })
  await transact(db, () => check('read committed', 'serializable'))
  await transact(db, async () => {
    await db.query('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ')
    await check('repeatable read', 'read committed')
  })
})

test('atomics nest a thousand deep and no deeper', async (t) => {
  const db = server.open(t)
  const dive = db.atomic((left: number): Promise<unknown> => (left > 1 ? dive(left - 1) : insert(db, 1)))
  await assert.rejects(
    transact(db, () => dive(1001)),
    { name: 'NestedTransaction', message: /1000/ },
  )
  await transact(db, () => dive(1000))
  assert.deepEqual(await stored(), [1])
})

test('thirty thousand siblings can be refused without overflowing the stack', async (t) => {
  const db = server.open(t)
  let siblings
  await rejection(
    transact(db, () => {
      const first = rejection(db.query('SELECT 1 / 0'))
      siblings = Promise.allSettled(Array.from({ length: 30_000 }, () => db.runAtomic(() => {})))
      return first
    }),
  )
  assert.ok((await siblings).every(({ reason }) => reason instanceof TransactionAborted))
})

test("an atomic that awaits its parent's query times out, and the parent carries on", async (t) => {
  const db = server.open(t, {}, { acquireTimeoutMillis: 1000 })
  await transact(db, async () => {
    const inParent = db.session!.bind(() => insert(db, 1))
    await assert.rejects(db.runAtomic(inParent), AcquireTimeout)
    await insert(db, 2)
  })
  assert.deepEqual(await stored(), [2])
})
