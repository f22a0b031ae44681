import assert from 'node:assert/strict'
import { test } from 'node:test'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { AmbientError, NoSessionAvailable, TransactionAborted, TransactionClosed } from 'pg-ambient'
import { freshDatabase } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored, pid, terminate } = await numbersTable(server)
const boom = new Error('boom')

test('any fulfilled value commits, and is the result', async (t) => {
  const db = server.open(t)
  for (const [n, value] of [undefined, false, null, 0, boom].entries()) {
    assert.equal(await transact(db, () => insert(db, n).then(() => value)), value)
  }
  assert.deepEqual(await stored(), [0, 1, 2, 3, 4])
})

test('a rejection or a throw rolls back, and the caller gets that very value', async (t) => {
  const db = server.open(t)
  for (const thrown of [boom, undefined, 'text']) {
    const rejects = () => insert(db, 1).then(() => Promise.reject(thrown))
    const throws = () => {
      insert(db, 2).catch(() => {})
      throw thrown
    }
    assert.equal(await rejection(transact(db, rejects)), thrown)
    assert.equal(await rejection(transact(db, throws)), thrown)
  }
  assert.deepEqual(await stored(), [])
})

test('nothing is visible to others before the commit', async (t) => {
  const db = server.open(t)
  await transact(db, async () => {
    await insert(db, 1)
    assert.deepEqual(await stored(), [])
  })
  assert.deepEqual(await stored(), [1])
})

test('five transactions on a pool of one all commit, though their helper uses db.query', async (t) => {
  const db = server.open(t, { max: 1 })
  const helper = (n) => insert(db, n)
  await Promise.all([1, 2, 3, 4, 5].map((n) => transact(db, () => helper(n))))
  assert.deepEqual(await stored(), [1, 2, 3, 4, 5])
})

test('a sibling that writes after the function has failed is refused', async (t) => {
  const db = server.open(t)
  let late
  const error = await rejection(
    transact(db, () => Promise.all([(late = sleep(20).then(() => insert(db, 1))), Promise.reject(boom)])),
  )
  assert.equal(error, boom)
  await assert.rejects(late, TransactionClosed)
  assert.deepEqual(await stored(), [])
})

test('every kind of work is refused after the commit', async (t) => {
  const db = server.open(t)
  const committed = deferred()
  const kinds = [
    () => insert(db, 2),
    () => db.runAtomic(() => insert(db, 3)),
    () => db.runTransaction(() => insert(db, 4)),
    () => db.getConnection(),
    () => db.pool.query('INSERT INTO numbers VALUES (5)'),
    () => db.pool.connect(),
    () => db.afterCommit(() => {}),
  ]
  let tasks
  await transact(db, () => {
    tasks = kinds.map((work) => rejection(committed.promise.then<unknown>(work)))
    return insert(db, 1)
  })
  committed.resolve()
  for (const error of await Promise.all<any>(tasks)) {
    assert.ok(error instanceof TransactionClosed && error instanceof NoSessionAvailable)
    assert.ok(error instanceof AmbientError)
  }
  assert.deepEqual(await stored(), [1])
})

test('helpers that were not awaited are not cut in half', async (t) => {
  const db = server.open(t)
  await transact(db, () => {
    ;[10, 20, 30].forEach(async (n) => {
      await insert(db, n)
      await new Promise(setImmediate)
      await insert(db, n + 1)
    })
  })
  assert.deepEqual(await stored(), [10, 11, 20, 21, 30, 31])
})

test('a helper that is answered together with the last awaited statement still finishes', async (t) => {
  const db = server.open(t)
  await transact(db, async () => {
    void insert(db, 1).then(async () => {
      for (let i = 0; i < 5; i++) await new Promise(process.nextTick)
      await insert(db, 2)
    })
    await insert(db, 3)
  })
  assert.deepEqual(await stored(), [1, 2, 3])
})

test('a helper that starts a few promises after the function has returned is not cut in half', async (t) => {
  const db = server.open(t)
  const helper = async () => {
    for (let i = 0; i < 10; i++) await null
    await insert(db, 1)
    await insert(db, 2)
  }
  await transact(db, () => void helper())
  assert.deepEqual(await stored(), [1, 2])
})

test('an error in work that was not awaited rolls everything back', async (t) => {
  const db = server.open(t)
  const error = await rejection(
    transact(db, () => {
      insert(db, 1)
        .then(() => insert(db, 1))
        .catch(() => {})
    }),
  )
  assert.equal(error.cause.code, '23505')
  assert.deepEqual(await stored(), [])
})

test('a value that cannot be sent fails only its statement, unless nobody awaited that', async (t) => {
  const db = server.open(t)
  const helper = (n) => insert(db, n).then(() => rejection(db.query('SELECT $1', [{ cents: 5n }])))
  await transact(db, () => helper(1))
  await assert.rejects(
    transact(db, () => void helper(2)),
    TransactionAborted,
  )
  assert.deepEqual(await stored(), [1])
})

test('a callback is refused, since it would never be called', async (t) => {
  const db: any = server.open(t)
  await assert.rejects(
    db.run(() => db.query('SELECT $1', [1], () => {})),
    /no callback/,
  )
})

test('work that is queued when the function rejects is never sent', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  let queued
  const failing = transact(db, async () => {
    await insert(db, 1)
    queued = [db.query('SELECT 42'), db.runAtomic(() => assert.fail('ran'))].map(rejection)
    throw boom
  })
  assert.equal(await rejection(failing), boom)
  for (const error of await Promise.all(queued)) assert.ok(error instanceof TransactionClosed)
  assert.ok(!proxy.statements.includes('SELECT 42'))
})

test('a swallowed error becomes TransactionAborted, with the first error as its cause', async (t) => {
  const db = server.open(t)
  let swallowed
  const error = await rejection(
    transact(db, async () => {
      await insert(db, 1)
      swallowed = await rejection(insert(db, 1))
      assert.equal((await rejection(insert(db, 2))).code, '25P02')
    }),
  )
  assert.ok(error instanceof TransactionAborted)
  assert.equal(error.cause, swallowed)
  assert.deepEqual(await stored(), [])
})

test('twenty statements at once run in order, with no warning from pg', async (t) => {
  const db = server.open(t)
  const warnings: Error[] = []
  const collect = (warning) => warnings.push(warning)
  process.on('warning', collect)
  t.after(() => process.off('warning', collect))
  const text = 'INSERT INTO numbers SELECT count(*) FROM numbers RETURNING n'
  const results = await transact(db, () => Promise.all(Array.from({ length: 20 }, () => db.query(text))))
  assert.deepEqual(
    results.map(({ rows }) => rows[0].n),
    [...Array(20).keys()],
  )
  assert.deepEqual(warnings, [])
})

test("the function's own error stands when the backend was terminated under it", async (t) => {
  const db = server.open(t, { max: 1 }, { onError() {} })
  const failing = transact(db, async () => {
    await terminate(await pid(db))
    await sleep(20)
    throw boom
  })
  assert.equal(await rejection(failing), boom)
  await transact(db, () => insert(db, 1))
  assert.deepEqual(await stored(), [1])
})

test('a transaction whose backend was terminated neither moves to another nor fulfils', async (t) => {
  const db = server.open(t, {}, { onError() {} })
  const failing = transact(db, async () => {
    await insert(db, 1)
    await terminate(await pid(db))
    await rejection(insert(db, 2))
    await rejection(insert(db, 3))
  })
  await assert.rejects(failing, TransactionAborted)
  assert.deepEqual(await stored(), [])
})

test('a BEGIN that fails gives its error each time, and costs neither cap nor pool', async (t) => {
  const refusal = new Error('no BEGIN today')
  const client = await server.connect(t)
  let refuse = true
  let out = 0
  const query = (text, ...rest) =>
    refuse && text === 'BEGIN' ? rest.at(-1)(refusal) : client.query(text, ...rest)
  const { createDatabase } = await import('pg-ambient')
  const db = createDatabase(() => (out++, { connection: { query }, release: () => out-- }), {
    maxConcurrency: 1,
  })
  await db.run(async () => {
    for (let i = 0; i < 100; i++)
      assert.equal(await rejection(db.runTransaction(() => insert(db, 1))), refusal)
    refuse = false
    await db.runTransaction(() => insert(db, 2))
  })
  await db.end()
  assert.equal(out, 0)
  assert.deepEqual(await stored(), [2])
})

test("a deferred constraint fails the commit with PostgreSQL's error, and costs no reconnect", async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, { ...proxy.config, max: 1 })
  const failing = transact(db, async () => {
    await insert(db, 1)
    await db.query('INSERT INTO checked_at_commit VALUES (1), (1)')
  })
  await assert.rejects(failing, { code: '23505', severity: 'ERROR' })
  await rejection(transact(db, () => db.query('SELECT 1 / 0')))
  await transact(db, () => insert(db, 2))
  assert.deepEqual(await stored(), [2])
  assert.equal(proxy.connections, 1)
})

test('a wrapper keeps this, the arguments, the name and the length', async (t) => {
  const db = server.open(t)
  for (const wrap of [db.transaction, db.atomic]) {
    const account = {
      base: 40,
      add: wrap(function add(this: any, a, b) {
        return [this.base + a + b, db.session!.inTransaction]
      }),
    }
    assert.deepEqual(await db.run(() => account.add(1, 1)), [42, true])
    assert.deepEqual([account.add.name, account.add.length], ['add', 2])
  }
})

test('a lazy thenable that the function returns runs inside', async (t) => {
  const db = server.open(t)
  const lazy = { then: (resolve, reject) => insert(db, 1).then(() => reject(boom), resolve) }
  assert.equal(await rejection(transact(db, () => lazy)), boom)
  assert.equal(await rejection(transact(db, async () => lazy)), boom)
  assert.deepEqual(await stored(), [])
})

test('an empty transaction takes no connection and sends nothing', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  assert.equal(await transact(db, () => db.runAtomic(() => db.stats().inUse)), 0)
  await rejection(transact(db, () => Promise.reject(boom)))
  assert.equal(proxy.connections, 0)
})

test('transaction control through db.query is refused before it is sent', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const texts = [
    'BEGIN',
    ' commit;',
    '/**/END',
    'abort',
    'SAVEPOINT a',
    'SELECT 1; ROLLBACK',
    "PREPARE TRANSACTION 'x'",
  ]
  for (const text of texts) {
    await assert.rejects(
      db.run(() => db.query(text)),
      { name: 'TransactionControl' },
    )
    await assert.rejects(
      transact(db, () => db.query({ text })),
      { code: 'TRANSACTION_CONTROL' },
    )
  }
  assert.deepEqual(proxy.statements, [])
  await transact(db, () => db.query("DO $$ BEGIN INSERT INTO numbers VALUES (1); END $$; SELECT 'COMMIT'"))
  assert.deepEqual(await stored(), [1])
})

test('awaiting a wrapper instead of calling it raises a warning', async (t) => {
  const db = server.open(t)
  const warned = once(process, 'warning')
  await db.transaction(() => assert.fail('ran'))
  assert.match((await warned)[0].message, /runTransaction/)
})

test('isolation, readOnly and deferrable reach the server', async (t) => {
  const db = server.open(t)
  const modes = async () => {
    const text = `SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only'),
      current_setting('transaction_deferrable')`
    return (await db.query({ text, rowMode: 'array' })).rows[0]
  }
  assert.deepEqual(await transact(db, modes), ['read committed', 'off', 'off'])
  assert.deepEqual(await transact(db, modes, { isolation: 'repeatable read' }), [
    'repeatable read',
    'off',
    'off',
  ])
  const strictest = { isolation: 'serializable', readOnly: true, deferrable: true } as const
  assert.deepEqual(await transact(db, modes, strictest), ['serializable', 'on', 'on'])
})

test('a bad option is a TypeError that names it, at the call that took it', async (t) => {
  const db: any = server.open(t)
  const bad = {
    isolation: 'chaos; --',
    retry: -1,
    readOnly: 1,
    timeoutMillis: 2 ** 31,
    signal: {},
    readonly: true,
  }
  for (const [name, value] of Object.entries(bad)) {
    const expected = { name: 'TypeError', message: new RegExp(`"${name}"`) }
    assert.throws(() => db.transaction(() => {}, { [name]: value }), expected)
    await assert.rejects(
      db.run(() => db.runAtomic(() => {}, { [name]: value })),
      expected,
    )
  }
  await assert.rejects(
    db.run(() => db.runTransaction(Promise.resolve())),
    /without calling it/,
  )
})

test('detached work runs in the session, and outlasts a rollback', async (t) => {
  const db = server.open(t)
  const failing = transact(db, async () => {
    const { session } = db
    await insert(db, 1)
    await db.detach(() => {
      assert.equal(db.session, session)
      assert.equal(session!.inTransaction, false)
      return insert(db, 2)
    })
    await db.detach(() => ({ then: (resolve, reject) => insert(db, 3).then(resolve, reject) }))
    await db.detach(() => db.runTransaction(() => insert(db, 4), { durable: true }))
    throw boom
  })
  assert.equal(await rejection(failing), boom)
  assert.deepEqual(await stored(), [2, 3, 4])
})
