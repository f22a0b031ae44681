import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
const boom = new Error('boom')

function recorder(db) {
  const ran: string[] = []
  const hooks = (name) => {
    db.afterCommit(() => ran.push(`commit ${name}`))
    db.afterRollback(() => ran.push(`rollback ${name}`))
  }
  return { ran, hooks }
}

test('hooks run in order, outside the transaction, with its connection back, before it settles', async (t) => {
  const db = server.open(t, { max: 1 })
  const seen: unknown[] = []
  await transact(db, async () => {
    await insert(db, 1)
    db.afterCommit(async () => {
      seen.push(db.stats().inUse, db.session!.inTransaction, await stored())
      await insert(db, 2)
    })
    db.afterCommit(async () => seen.push(await stored()))
  })
  assert.deepEqual(seen, [0, false, [1], [1, 2]])
})

test("an undone atomic's hooks, and those inside it, wait for the end and then report a rollback", async (t) => {
  const db = server.open(t)
  const { ran, hooks } = recorder(db)
  await transact(db, async () => {
    hooks('outer')
    await db.runAtomic(() => hooks('kept'))
    await rejection(
      db.runAtomic(async () => {
        hooks('undone')
        await db.runAtomic(() => hooks('inner'))
        throw boom
      }),
    )
    await db.runTransaction(() => hooks('joined'))
    assert.deepEqual(ran, [])
  })
  assert.deepEqual(ran, ['commit outer', 'commit kept', 'rollback undone', 'rollback inner', 'commit joined'])
})

test('a commit that fails runs the rollback hooks', async (t) => {
  const db = server.open(t)
  const { ran, hooks } = recorder(db)
  const failing = transact(db, async () => {
    await db.runAtomic(() => hooks('kept'))
    await db.query('INSERT INTO checked_at_commit VALUES (1), (1)')
  })
  await assert.rejects(failing, { code: '23505' })
  assert.deepEqual(ran, ['rollback kept'])
})

test('with no transaction, afterCommit runs at once and afterRollback never', async (t) => {
  const reported = deferred<unknown>()
  const db = server.open(t, {}, { onError: reported.resolve })
  const { ran, hooks } = recorder(db)
  await db.run(() => {
    hooks('alone')
    assert.deepEqual(ran, ['commit alone'])
    db.afterCommit(() => Promise.reject(boom))
  })
  assert.equal(await reported.promise, boom)
  assert.deepEqual(ran, ['commit alone'])
})

test('a commit hook that throws a serialization failure changes nothing, and onError is told', async (t) => {
  const errors: unknown[] = []
  const db = server.open(t, {}, { onError: (error) => errors.push(error) })
  const conflict = Object.assign(new Error('conflict'), { code: '40001' })
  const { ran, hooks } = recorder(db)
  const work = async () => {
    db.afterCommit(() => {
      throw conflict
    })
    hooks('later')
    await insert(db, 1)
    return 'done'
  }
  assert.equal(await transact(db, work, { retry: 3 }), 'done')
  assert.deepEqual([errors, ran, await stored()], [[conflict], ['commit later'], [1]])
})

test('an abort during the commit hooks cannot turn the commit into a rejection', async (t) => {
  const db = server.open(t)
  const controller = new AbortController()
  const work = async () => {
    await insert(db, 1)
    db.afterCommit(async () => {
      controller.abort(boom)
      await stored()
    })
    return 'committed'
  }
  assert.equal(await db.run(() => db.runTransaction(work), { signal: controller.signal }), 'committed')
})
