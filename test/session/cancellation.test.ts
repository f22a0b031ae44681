import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { DeadlineExceeded, TransactionClosed } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred, until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, blocked, closedGate } = await numbersTable(server)
const reason = new Error('the caller left')

test('an abort cancels the running statement on the server, on a pool with no free slot', async (t) => {
  const db = server.open(t, { max: 1 })
  const gate = await closedGate(t)
  for (const work of [
    () => db.query(gate.pass),
    () => db.runTransaction(() => Promise.all([insert(db, 1), db.query(gate.pass), insert(db, 2)])),
    () => db.getConnection().then(({ connection }) => connection.query(gate.pass)),
  ]) {
    const controller = new AbortController()
    let inner
    const outer = db.run(() => (inner = rejection(work())), { signal: controller.signal })
    await blocked(1)
    controller.abort(reason)
    assert.deepEqual([await rejection(outer), await inner], [reason, reason])
    await blocked(0)
    await db.run(() => db.query('SELECT 1'))
  }
  assert.deepEqual(await stored(), [])
})

test('a deadline rejects, rolls back and unlocks while the function is still running', async (t) => {
  const db = server.open(t)
  await db.run(() => db.query('SELECT 1'))
  const [goOn, late] = [deferred(), deferred<any>()]
  const slow = async () => {
    await insert(db, 1).catch(() => {})
    await goOn.promise
    late.resolve(rejection(insert(db, 2)))
  }
  await assert.rejects(transact(db, slow, { timeoutMillis: 100 }), DeadlineExceeded)
  await server.admin('INSERT INTO numbers VALUES (1)')
  goOn.resolve()
  assert.ok((await late.promise) instanceof TransactionClosed)
  assert.deepEqual(await stored(), [1])
})

test("a session's deadline fires its signal, and its later work is refused", async (t) => {
  const db = server.open(t)
  let later
  let signal
  const error = await rejection(
    db.run(
      () => {
        signal = db.session!.signal
        later = db.session!.bind(() => [insert(db, 1), db.runTransaction(() => {}), db.getConnection()])
        return new Promise(() => {})
      },
      { timeoutMillis: 10 },
    ),
  )
  assert.ok(error instanceof DeadlineExceeded)
  assert.equal(signal.reason, error)
  assert.deepEqual(await Promise.all(later().map(rejection)), [error, error, error])
})

test('a signal that has already fired runs nothing', async (t) => {
  const db = server.open(t)
  const signal = AbortSignal.abort(reason)
  const never = () => assert.fail('ran')
  assert.equal(await rejection(db.run(never, { signal })), reason)
  assert.equal(await rejection(transact(db, never, { signal })), reason)
  assert.equal(await transact(db, () => rejection(db.runAtomic(never, { signal }))), reason)
})

test('aborted waiters leave the pool, the cap and the transaction that they queue in', async (t) => {
  const db = server.open(t, { max: 1 }, { maxConcurrency: 2 })
  const held = await db.run(() => db.getConnection())
  const controller = new AbortController()
  let waiters
  const queueUp = () => {
    const inTransaction = db.runTransaction(() =>
      Promise.all([insert(db, 1), db.runAtomic(() => insert(db, 2))]),
    )
    waiters = [inTransaction, insert(db, 3), insert(db, 4), db.getConnection()].map(rejection)
    return new Promise(() => {})
  }
  const run = rejection(db.run(queueUp, { signal: controller.signal }))
  assert.equal(db.stats().waiting, 2)
  controller.abort(reason)
  assert.equal(db.stats().waiting, 0)
  assert.deepEqual(await Promise.all([run, ...waiters]), Array(5).fill(reason))
  held.release()
  await db.run(() => insert(db, 5))
  assert.deepEqual(await stored(), [5])
})

test('an aborted atomic is cancelled and fails alone, running or queued', async (t) => {
  const db = server.open(t)
  const gate = await closedGate(t)
  const controller = new AbortController()
  const { signal } = controller
  await transact(db, async () => {
    await db.runAtomic(() => insert(db, 1))
    const running = rejection(
      db.runAtomic(() => Promise.all([insert(db, 2), db.query(gate.pass)]), { signal }),
    )
    const queued = rejection(db.runAtomic(() => assert.fail('ran'), { signal }))
    await blocked(1)
    controller.abort(reason)
    assert.deepEqual([await running, await queued], [reason, reason])
    await insert(db, 3)
  })
  assert.deepEqual(await stored(), [1, 3])
})

test('a thousand aborts just as statements finish never cancel another statement', async (t) => {
  let aborted = 0
  async function race(db) {
    for (let round = 0; round < 250; round++) {
      const controller = new AbortController()
      const victim = db
        .run(() => db.query('SELECT pg_sleep(0.001)'), { signal: controller.signal })
        .catch((e) => e)
      const bystander = db.run(() => db.query('SELECT pg_sleep(0.002)'))
      await (round % 3 === 0 ? new Promise(setImmediate) : sleep(round % 3))
      controller.abort(reason)
      if ((await victim) === reason) aborted++
      await bystander
    }
  }
  await Promise.all([1, 2, 3, 4].map(() => race(server.open(t, { max: 1 }))))
  assert.ok(aborted > 0)
})

test('an abort after COMMIT was sent waits for the answer, and tells the truth', async (t) => {
  const db = server.open(t)
  const gate = await closedGate(t)
  await server.admin(`
    CREATE TABLE slow_commit (n int);
    CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql
      AS $$ BEGIN ${gate.pass.replace('SELECT', 'PERFORM')}; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON slow_commit INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait()`)
  const controller = new AbortController()
  const work = () => db.query('INSERT INTO slow_commit VALUES (1)').then(() => 'committed')
  const outcome = db.run(() => db.runTransaction(work), { signal: controller.signal })
  await blocked(1)
  controller.abort(reason)
  await gate.open()
  assert.equal(await outcome, 'committed')
  assert.deepEqual(await server.admin('SELECT n FROM slow_commit'), [{ n: 1 }])
})

test('after an abort the rollback hooks still run', async (t) => {
  const db = server.open(t)
  let ran = false
  const work = () => {
    db.afterRollback(() => (ran = true))
    return new Promise(() => {})
  }
  await assert.rejects(transact(db, work, { timeoutMillis: 5 }), DeadlineExceeded)
  await until(() => ran)
})
