import assert from 'node:assert/strict'
import domain from 'node:domain'
import { EventEmitter } from 'node:events'
import { describe, test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { CommitOutcomeUnknown, TransactionAborted, TransactionClosed } from 'pg-ambient'
import db from 'pg-ambient/compat'
import { deferred } from '../support/wait.js'

const CALLBACKS = [
  ...['Connection', 'TransactionConnection', 'Transaction', 'Atomic'].flatMap((subject) =>
    ['Request', 'Start', 'Finish'].map((moment) => `on${subject}${moment}`),
  ),
  'onSubsessionStart',
  'onSubsessionFinish',
  'onSessionIdle',
]

/** A domain whose connections offer only `query(text, callback)`, answer at once and give no result. */
function setUp({ failures = {}, watch = false, ...options }: any = {}) {
  const log: string[] = []
  const calls: any[][] = []
  const releases: unknown[] = []
  const connection = {
    query(...args) {
      assert.equal(args.length, 2)
      log.push(args[0])
      args[1](failures[args[0]])
    },
  }
  const release = (error) => {
    log.push('release')
    releases.push(error)
  }
  for (const name of watch ? CALLBACKS : []) {
    options[name] = (...args) => {
      log.push(name)
      calls.push([name, ...args])
    }
  }
  const d = domain.create()
  db.install(d, () => ({ connection, release }), options)
  const argsOf = (name) => calls.filter((call) => call[0] === name).map((call) => call.slice(1))
  return { d, log, releases, argsOf, run: (fn) => d.run(fn) }
}

async function query(text) {
  const { connection, release } = await db.getConnection()
  await new Promise<void>((resolve, reject) => {
    connection.query(text, (error) => (error ? reject(error) : resolve()))
  }).finally(release)
}

const boom = new Error('boom')
const fail = () => Promise.reject(boom)
const isBoom = (error) => error === boom

describe('the SQL', () => {
  test('BEGIN is sent before the function runs, even one that does nothing', async () => {
    const { run, log } = setUp()
    await run(db.transaction(() => log.push('fn')))
    assert.deepEqual(log, ['BEGIN', 'fn', 'COMMIT', 'release'])
  })

  test('a throw rolls back, and the connection is released as healthy', async () => {
    const { run, log, releases } = setUp()
    await assert.rejects(run(db.transaction(() => assert.fail(boom))), isBoom)
    assert.deepEqual(log, ['BEGIN', 'ROLLBACK', 'release'])
    assert.deepEqual(releases, [undefined])
  })

  test('an atomic outside a transaction sends BEGIN and SAVEPOINT', async () => {
    const { run, log } = setUp()
    await run(db.atomic(() => log.push('fn')))
    assert.deepEqual(log, [
      'BEGIN',
      'SAVEPOINT pg_ambient_1',
      'fn',
      'RELEASE SAVEPOINT pg_ambient_1',
      'COMMIT',
      'release',
    ])
  })

  test('atomics and turns run one at a time in order of request, and a failed atomic fails alone', async () => {
    const { run, log } = setUp()
    const pair = db.atomic(async (name, last) => {
      await query(`${name} 1`)
      await turn()
      await query(`${name} 2`)
      await last?.()
    })
    await run(
      db.transaction(() => Promise.allSettled([pair('a', null), query('b'), pair('c', fail), query('d')])),
    )
    assert.deepEqual(log, [
      'BEGIN',
      ...['SAVEPOINT pg_ambient_1', 'a 1', 'a 2', 'RELEASE SAVEPOINT pg_ambient_1'],
      'b',
      ...['SAVEPOINT pg_ambient_1', 'c 1', 'c 2'],
      ...['ROLLBACK TO SAVEPOINT pg_ambient_1', 'RELEASE SAVEPOINT pg_ambient_1'],
      'd',
      'COMMIT',
      'release',
    ])
  })

  test('a nested transaction just calls its function, and its rejection can be caught', async () => {
    const { run, log } = setUp()
    const inner = db.transaction(() => {
      log.push('inner')
      return fail()
    })
    const outer = db.transaction(async () => {
      const called = inner()
      log.push('outer')
      await assert.rejects(called, isBoom)
    })
    await run(outer)
    assert.deepEqual(log, ['BEGIN', 'inner', 'outer', 'COMMIT', 'release'])
  })

  test('COMMIT waits for turns that were not awaited', async () => {
    const { run, log } = setUp()
    await run(db.transaction(() => void query('a').then(() => query('b'))))
    assert.deepEqual(log, ['BEGIN', 'a', 'b', 'COMMIT', 'release'])
  })
})

describe('failures', () => {
  for (const text of ['BEGIN', 'SAVEPOINT pg_ambient_1']) {
    test(`if ${text} fails the function never runs`, async () => {
      const { run, log } = setUp({ failures: { [text]: boom } })
      await assert.rejects(run(db.atomic(() => log.push('fn'))), isBoom)
      assert.ok(!log.includes('fn') && !log.includes('COMMIT'))
      assert.equal(log.at(-1), 'release')
    })
  }

  test('a failed RELEASE rejects the atomic', async () => {
    const { run, log } = setUp({ failures: { 'RELEASE SAVEPOINT pg_ambient_1': boom } })
    await assert.rejects(run(db.atomic(() => {})), isBoom)
    assert.deepEqual(log.slice(-2), ['ROLLBACK', 'release'])
  })

  test('a COMMIT that PostgreSQL refuses gives its error, and one that fails otherwise is unknown', async () => {
    const refusal = Object.assign(new Error('refused'), { code: '23503' })
    const nothing = db.transaction(() => {})
    await assert.rejects(setUp({ failures: { COMMIT: refusal } }).run(nothing), (error) => error === refusal)
    await assert.rejects(
      setUp({ failures: { COMMIT: boom } }).run(nothing),
      (error) => error instanceof CommitOutcomeUnknown && error.cause === boom,
    )
  })

  test('if ROLLBACK fails the caller gets its own error, and the source is told not to reuse it', async () => {
    const { run, releases } = setUp({ failures: { ROLLBACK: new Error('no rollback') } })
    await assert.rejects(run(db.transaction(fail)), isBoom)
    assert.ok(releases[0] instanceof Error)
  })

  test('a swallowed error keeps the transaction from committing', async () => {
    const { run, log } = setUp({ failures: { bad: boom } })
    await assert.rejects(
      run(db.transaction(() => query('bad').catch(() => {}))),
      (error) => error instanceof TransactionAborted && error.cause === boom,
    )
    assert.deepEqual(log, ['BEGIN', 'bad', 'ROLLBACK', 'release'])
  })

  test('a source that throws or rejects fails its caller, and leaves the cap usable', async () => {
    const d = domain.create()
    const answers: any[] = [
      fail,
      () => assert.fail(boom),
      () => ({}),
      () => ({ connection: { query: (_, done) => done() }, release() {} }),
    ]
    db.install(d, () => answers.shift()(), { maxConcurrency: 1 })
    await d.run(async () => {
      await assert.rejects(db.getConnection(), isBoom)
      await assert.rejects(db.transaction(() => assert.fail('ran'))(), isBoom)
      await assert.rejects(db.getConnection(), { name: 'TypeError', message: /\{ connection, release \}/ })
      await query('works')
    })
  })

  test('release(error) reaches the source outside a transaction, and only ends the turn inside one', async () => {
    const { run, releases } = setUp()
    const releaseBroken = async () => {
      const { release } = await db.getConnection()
      release(boom)
      release(boom)
    }
    await run(releaseBroken)
    await run(db.transaction(releaseBroken))
    assert.deepEqual(releases, [boom, undefined])
  })

  test('bad arguments are named', async () => {
    const d = domain.create()
    const install = db.install as any
    assert.throws(() => install({}, fail), /install: expected a domain/)
    assert.throws(() => install(d, 'url'), /install: expected a function/)
    assert.throws(() => install(d, fail, { maxConcurency: 1 }), /unknown option "maxConcurency"/)
    assert.throws(() => install(d, fail, { maxConcurrency: -1 }), /"maxConcurrency" must be/)
    assert.throws(() => install(d, fail, { onSessionIdle: 1 }), /"onSessionIdle" must be/)
    assert.throws(() => db.atomic(1 as any), /atomic: expected a function/)
    const session = setUp().run(() => db.session)
    assert.throws(() => session.assign(null), /assign: expected a domain/)
    await assert.rejects(session.atomic(fail, 1), /atomic: the arguments must be an array/)
  })
})

describe('sessions', () => {
  test('outside a session the getter throws and the rest reject', async () => {
    const check = async () => {
      assert.throws(() => db.session, db.NoSessionAvailable)
      for (const call of [db.getConnection, db.transaction(fail), db.atomic(fail)]) {
        await assert.rejects(call(), db.NoSessionAvailable)
      }
    }
    await check()
    await domain.create().run(check)
  })

  test('wrappers keep this, the arguments, the name and the result', async () => {
    for (const wrap of [db.transaction, db.atomic]) {
      const account = {
        base: 1,
        add: wrap(function add(this: any, a, b) {
          return this.base + a + b
        }),
      }
      assert.equal(account.add.name, 'add')
      assert.equal(await setUp().run(() => account.add(2, 3)), 6)
    }
  })

  test("a session's methods take the arguments as an array, and work from outside its domain", async () => {
    const { run, log } = setUp()
    const session = run(() => db.session)
    await session.transaction(query, ['a'])
    await session.atomic(query, ['b'])
    assert.deepEqual(log.slice(0, 7), [
      'BEGIN',
      'a',
      'COMMIT',
      'release',
      'BEGIN',
      'SAVEPOINT pg_ambient_1',
      'b',
    ])
  })

  test('the caller is back in its own domain and session after a transaction', async () => {
    const { run, d } = setUp()
    await run(async () => {
      const { session } = db
      await db.atomic(() => assert.notEqual(db.session, session))()
      assert.equal(db.session, session)
      assert.equal((process as any).domain, d)
    })
  })

  test('a lazy thenable runs inside the transaction', async () => {
    const { run, log } = setUp()
    await run(db.transaction(() => ({ then: (resolve) => resolve(query('lazy')) })))
    assert.deepEqual(log, ['BEGIN', 'lazy', 'COMMIT', 'release'])
  })

  test('a transaction follows domain.bind and emitters, even when another request calls them', async () => {
    const [own, other] = [setUp(), setUp()]
    const ready = deferred<() => void>()
    const waiting = db.transaction(() => {
      const [bound, heard] = [deferred(), deferred()]
      const callback = (process as any).domain.bind(() => bound.resolve(query('bound')))
      const emitter = new EventEmitter().on('go', () => heard.resolve(query('heard')))
      ready.resolve(() => void (callback(), emitter.emit('go')))
      return Promise.all([bound.promise, heard.promise])
    })
    const done = own.run(waiting)
    await other.run(db.transaction(await ready.promise))
    await done
    assert.deepEqual(own.log, ['BEGIN', 'bound', 'heard', 'COMMIT', 'release'])
    assert.deepEqual(other.log, ['BEGIN', 'COMMIT', 'release'])
  })

  test("an unheard error inside an atomic goes to the request's domain", async () => {
    const { run, d } = setUp()
    const errors: unknown[] = []
    d.on('error', (error) => errors.push(error.message))
    await run(db.atomic(() => new EventEmitter().emit('error', new Error('unheard'))))
    assert.deepEqual(errors, ['unheard'])
  })

  test('work that arrives after its transaction is refused', async () => {
    const { run, log } = setUp()
    const ended = deferred()
    let late, session
    await run(
      db.transaction(() => {
        session = db.session
        late = ended.promise.then(() => {
          assert.throws(() => db.session, db.NoSessionAvailable)
          return query('late')
        })
      }),
    )
    ended.resolve()
    await assert.rejects(late, TransactionClosed)
    for (const method of ['getConnection', 'transaction', 'atomic']) {
      await assert.rejects(session[method](fail), db.NoSessionAvailable)
    }
    assert.deepEqual(log, ['BEGIN', 'COMMIT', 'release'])
  })

  test('assign puts another domain in the transaction', async () => {
    const [own, other] = [setUp(), setUp()]
    const assigning = db.transaction(async () => {
      db.session.assign(other.d)
      await other.run(db.transaction(() => query('assigned')))
      throw boom
    })
    await assert.rejects(own.run(assigning), isBoom)
    assert.deepEqual(own.log, ['BEGIN', 'assigned', 'ROLLBACK', 'release'])
    assert.deepEqual(other.log, [])
    await assert.rejects(other.run(db.getConnection), db.NoSessionAvailable)
  })

  for (const maxConcurrency of [undefined, 0, Infinity, 1, 3]) {
    const most = Math.min(maxConcurrency || 12, 12)
    test(`with maxConcurrency ${maxConcurrency}, ${most} of 12 hold a connection at once, in order`, async () => {
      const order: number[] = []
      let [held, peak] = [0, 0]
      const work = async (_, index) => {
        const { connection, release } = await db.getConnection()
        order.push(index)
        peak = Math.max(peak, ++held)
        const { query } = connection
        await query('work')
        await turn()
        held--
        release()
      }
      await setUp({ maxConcurrency }).run(() => Promise.all(Array.from({ length: 12 }, work)))
      assert.equal(peak, most)
      assert.deepEqual(order, [...Array(12).keys()])
    })
  }
})

describe('the callbacks', () => {
  test('come in order around a transaction with a turn and an atomic', async () => {
    const { run, log } = setUp({ watch: true })
    await run(db.transaction(() => Promise.all([db.atomic(query)('a'), query('b')])))
    assert.deepEqual(log, [
      ...['onConnectionRequest', 'onTransactionRequest', 'onConnectionStart', 'onTransactionStart'],
      ...['onSubsessionStart', 'BEGIN'],
      ...['onTransactionConnectionRequest', 'onAtomicRequest', 'onTransactionConnectionRequest'],
      ...['onTransactionConnectionStart', 'onAtomicStart', 'onSubsessionStart', 'SAVEPOINT pg_ambient_1'],
      ...['onTransactionConnectionRequest', 'onTransactionConnectionStart', 'a'],
      ...['onTransactionConnectionFinish', 'RELEASE SAVEPOINT pg_ambient_1'],
      ...['onSubsessionFinish', 'onAtomicFinish', 'onTransactionConnectionFinish'],
      ...['onTransactionConnectionStart', 'b', 'onTransactionConnectionFinish'],
      ...['COMMIT', 'release', 'onSubsessionFinish', 'onTransactionFinish'],
      ...['onConnectionFinish', 'onSessionIdle'],
    ])
  })

  test('finish one holder before they start the next, and are idle only when nobody waits', async () => {
    const { run, log, argsOf } = setUp({ watch: true, maxConcurrency: 1 })
    const mixed = () => Promise.allSettled([db.atomic(fail)(), query('a'), db.atomic(query)('b'), query('c')])
    const only = (pattern) =>
      log.filter((line) => pattern.test(line)).map((line) => line.match(/[A-Z][a-z]+$/)![0])
    await run(mixed)
    assert.deepEqual(only(/^onConnection|Idle/), [
      ...Array(4).fill('Request'),
      ...Array(4).fill(['Start', 'Finish']).flat(),
      'Idle',
    ])
    const batons = argsOf('onConnectionRequest').flat()
    assert.equal(new Set(batons).size, 4)
    for (const name of ['onConnectionStart', 'onConnectionFinish']) {
      assert.deepEqual(
        argsOf(name).map(([baton]) => batons.indexOf(baton)),
        [0, 1, 2, 3],
      )
    }
    assert.deepEqual(
      argsOf('onConnectionFinish').map(([, error]) => error),
      [boom, undefined, undefined, undefined],
    )

    log.length = 0
    await run(
      db.transaction(() =>
        Promise.allSettled([db.atomic(fail)(), db.atomic(Date.now)(), db.atomic(Date.now)(), query('a')]),
      ),
    )
    assert.deepEqual(
      only(/^onTransactionConnection(Start|Finish)/),
      Array(4).fill(['Start', 'Finish']).flat(),
    )
  })

  for (const [kind, wrap] of Object.entries({ Transaction: db.transaction, Atomic: db.atomic })) {
    test(`on${kind}... share a baton, and get the function, its arguments and the outcome`, async () => {
      const { run, argsOf } = setUp({ watch: true })
      const fn = (ok) => (ok ? 'value' : fail())
      await run(() => wrap(fn)(true))
      await assert.rejects(run(() => wrap(fn)(false)))
      const batons = argsOf(`on${kind}Request`).map(([baton]) => baton)
      for (const moment of ['Request', 'Start', 'Finish']) {
        assert.deepEqual(
          argsOf(`on${kind}${moment}`).map(([baton, ...rest]) => [batons.indexOf(baton), rest[0], rest[1]]),
          [
            [0, fn, [true]],
            [1, fn, [false]],
          ],
        )
      }
      const [good, bad] = argsOf(`on${kind}Finish`).map((args) => args[3])
      assert.deepEqual([good.isFulfilled(), good.isRejected(), good.value()], [true, false, 'value'])
      assert.deepEqual([bad.isFulfilled(), bad.isRejected(), bad.reason()], [false, true, boom])
      assert.throws(() => bad.value(), TypeError)
    })
  }

  test('name the parent and the child of each subsession', async () => {
    const { run, argsOf } = setUp({ watch: true })
    const sessions = [run(() => db.session)]
    const note = () => sessions.push(db.session)
    await run(db.transaction(() => note() && db.atomic(note)()))
    const links = (name) => argsOf(name).map((pair) => pair.map((one) => sessions.indexOf(one)).join(' > '))
    assert.deepEqual(links('onSubsessionStart'), ['0 > 1', '1 > 2'])
    assert.deepEqual(links('onSubsessionFinish'), ['1 > 2', '0 > 1'])
  })

  test('finish a request that never got a connection, with the error', async () => {
    const d = domain.create()
    const seen: unknown[] = []
    db.install(d, fail, {
      onTransactionStart: () => seen.push('started'),
      onTransactionFinish: (_baton, _fn, _args, outcome) => seen.push(outcome.reason()),
      onConnectionFinish: (_baton, error) => seen.push(error),
      onSessionIdle: () => seen.push('idle'),
    })
    await assert.rejects(d.run(db.transaction(() => {})), isBoom)
    assert.deepEqual(seen, [boom, boom, 'idle'])
  })

  test('that throw raise a warning and change nothing', async (t) => {
    const warning = t.mock.method(process, 'emitWarning', () => {})
    const { run, log } = setUp({ onTransactionStart: () => assert.fail(boom) })
    await run(db.transaction(() => {}))
    assert.deepEqual(log, ['BEGIN', 'COMMIT', 'release'])
    assert.match(String(warning.mock.calls[0]!.arguments[0]), /boom/)
  })
})
