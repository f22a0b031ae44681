import assert from 'node:assert/strict'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { after, describe, test } from 'node:test'
import express from 'express'
import {
  AcquireTimeout,
  DatabaseEnded,
  NestedTransaction,
  TransactionAborted,
  TransactionClosed,
} from 'pg-ambient'
import { session, transactional } from 'pg-ambient/express'
import { sandbox } from 'pg-ambient/testing'
import Cursor from 'pg-cursor'
import { cleanup } from '../support/cleanup.js'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { deferred, until } from '../support/wait.js'

// Hooks run in the order of adding, and this one needs the database.
after(() => server.admin(`DROP OWNED BY ${role}; DROP ROLE ${role}`))
const server = await freshDatabase()
const role = `${server.name}_tenant`
await server.admin(`
  CREATE TABLE notes (note text PRIMARY KEY);
  CREATE TABLE links (note text REFERENCES notes DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE seats (n int UNIQUE DEFERRABLE INITIALLY IMMEDIATE);
  CREATE TABLE files (tenant text);
  INSERT INTO files VALUES ('tenant-a'), ('tenant-a'), ('tenant-a'), ('tenant-b');
  ALTER TABLE files ENABLE ROW LEVEL SECURITY;
  CREATE POLICY own ON files USING (tenant = current_setting('app.tenant'));
  CREATE ROLE ${role};
  GRANT SELECT ON files TO ${role}`)

const boom = new Error('boom')
const isBoom = (error) => error === boom
const stored = () => server.admin('SELECT note FROM notes')
const SERIES = 'SELECT generate_series(1, 3) AS n'

/** A Database in a sandbox. The test fails if anything outlasts it. */
async function setUp(t, options = {}, config = {}) {
  const db = server.open(t, { send: 'batch', ...config }, options)
  const box = await sandbox(db)
  cleanup(t, async () => {
    await box.rollback()
    assert.deepEqual(await stored(), [])
  })
  const insert = (note) => db.query('INSERT INTO notes VALUES ($1)', [note])
  const value = async (expression) => (await db.one(`SELECT ${expression} AS value`)).value
  const notes = () =>
    db.run(async () => (await db.any('SELECT note FROM notes ORDER BY 1')).map(({ note }) => note))
  const transact = (fn, options?) => db.run(() => db.runTransaction(fn, options))
  return { db, box, insert, value, notes, transact }
}

const sleeping = () =>
  until(async () => {
    const text = `SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()`
    return (await server.admin(text)).length > 0
  })

describe('transactions', () => {
  for (const send of SEND_MODES) {
    test(`commit and roll back, with their atomics, unseen from outside (${send})`, async (t) => {
      const { db, insert, notes, transact } = await setUp(t, {}, { send, max: 1 })
      await transact(async () => {
        await Promise.all([insert('a'), insert('b')])
        await assert.rejects(db.runAtomic(() => insert('c').then(() => insert('a'))))
        await db.runAtomic(() => insert('d'))
      })
      await assert.rejects(
        transact(() => insert('e').then(() => assert.fail(boom))),
        isBoom,
      )
      await assert.rejects(
        db.run(() => insert('a')),
        /duplicate key/,
      )
      await db.run(() => insert('f'))
      assert.deepEqual(await notes(), ['a', 'b', 'd', 'f'])
      assert.deepEqual(await stored(), [])
    })
  }

  test('may be durable, and run their hooks', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    const work = async (note) => {
      await insert(note)
      db.afterCommit(() => insert(`${note} committed`))
      db.afterRollback(() => insert(`${note} undone`))
      if (note === 'b') await db.runTransaction(() => {}, { durable: true })
    }
    await transact(() => work('a'), { durable: true })
    await assert.rejects(
      transact(() => work('b')),
      NestedTransaction,
    )
    assert.deepEqual(await notes(), ['a', 'a committed', 'b undone'])
  })

  test('stay failed after an error that was swallowed', async (t) => {
    const { insert, notes, transact } = await setUp(t)
    const swallowing = transact(async () => {
      await insert('a')
      await assert.rejects(insert('a'), { code: '23505' })
      await assert.rejects(insert('b'), { code: '25P02' })
    })
    await assert.rejects(swallowing, TransactionAborted)
    assert.deepEqual(await notes(), [])
  })

  test('take every option, and retry', async (t) => {
    const { db, insert, notes, transact } = await setUp(t, { replicas: [server.config] })
    let attempts = 0
    const conflicting = async () => {
      await db.runTransaction(() => insert('a'), { isolation: 'serializable' })
      if (++attempts === 1) await db.query(`DO $$ BEGIN RAISE SQLSTATE '40001'; END $$`)
    }
    await transact(conflicting, { isolation: 'serializable', deferrable: true, retry: 1 })
    await transact(() => db.query('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ'))
    await assert.rejects(
      transact(() => insert('b'), { readOnly: true }),
      { code: '25006' },
    )
    await transact(() => db.one('SELECT * FROM notes'), { replica: true })
    await transact(async () => {
      await assert.rejects(
        db.runAtomic(() => insert('b'), { readOnly: true }),
        { code: '25006' },
      )
      await insert('c')
    })
    assert.deepEqual([attempts, await notes()], [2, ['a', 'c']])
  })

  test('that overlap run one at a time, and none is undone by another', async (t) => {
    const { db, insert, value, notes, transact } = await setUp(t)
    const count = async (index) => {
      await insert(`${await value('(SELECT count(*) FROM notes)')}`)
      if (index % 2) throw boom
    }
    const eight = [...Array(8).keys()]
    await Promise.allSettled([
      ...eight.map((index) => transact(() => count(index))),
      db.run(() => Promise.allSettled(eight.map((index) => db.runTransaction(() => count(index))))),
    ])
    assert.deepEqual(await notes(), eight.map(String))
  })

  test("are not seen by another session's statement until they commit", async (t) => {
    const { insert, notes, transact } = await setUp(t)
    const reading = deferred<string[]>()
    const undone = transact(async () => {
      await insert('a')
      reading.resolve(notes())
      await insert('b')
      throw boom
    })
    await assert.rejects(undone, isBoom)
    assert.deepEqual(await reading.promise, [])
  })

  test('that await another session time out, naming the holder', async (t) => {
    const { db, insert, notes } = await setUp(t, { acquireTimeoutMillis: 3000 })
    const stuck = db.run(
      db.transaction(() => insert('a').then(notes)),
      { name: 'holder' },
    )
    await assert.rejects(stuck, { name: 'AcquireTimeout', message: /one transaction at a time.*"holder"/ })
    assert.deepEqual(await notes(), [])
  })
})

describe('a commit', () => {
  test('checks deferred constraints, which are then deferred again', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    const link = (note) => db.query('INSERT INTO links VALUES ($1)', [note])
    await assert.rejects(
      transact(() => link('none').then(() => insert('lost'))),
      { code: '23503' },
    )
    await assert.rejects(
      db.run(() => link('none')),
      { code: '23503' },
    )
    for (const note of ['a', 'b']) await transact(() => link(note).then(() => insert(note)))
    assert.deepEqual(await notes(), ['a', 'b'])
  })

  test('ends the effect of SET CONSTRAINTS', async (t) => {
    const { db, insert, transact } = await setUp(t)
    await transact(() => db.query('SET CONSTRAINTS ALL DEFERRED'))
    await transact(() =>
      assert.rejects(
        db.runAtomic(() => db.query('INSERT INTO seats VALUES (1), (1)')),
        { code: '23505' },
      ),
    )
    await transact(() => db.query('SET CONSTRAINTS ALL IMMEDIATE'))
    await transact(() => db.query(`INSERT INTO links VALUES ('a')`).then(() => insert('a')))
  })

  test('runs deferred triggers once, and leaves none pending', async (t) => {
    const { db, notes } = await setUp(t)
    await db.run(async () => {
      await db.query(`
        CREATE FUNCTION note_seat() RETURNS trigger LANGUAGE plpgsql
          AS $$ BEGIN INSERT INTO notes VALUES (NEW.n); RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER noted AFTER INSERT ON seats INITIALLY DEFERRED
          FOR EACH ROW EXECUTE FUNCTION note_seat()`)
      await db.query('INSERT INTO seats VALUES (1)')
      await db.query('TRUNCATE seats')
    })
    assert.deepEqual(await notes(), ['1'])
  })

  test("closes the transaction's cursors", async (t) => {
    const { db, transact } = await setUp(t)
    await transact(() => db.query('DECLARE mine CURSOR FOR SELECT 1'))
    await assert.rejects(
      db.run(() => db.query('FETCH mine')),
      { code: '34000' },
    )
  })
})

describe('settings', () => {
  const as = (tenant) => ({ settings: { role, 'app.tenant': tenant } })

  test('and roles stay with their session', async (t) => {
    const { db, value } = await setUp(t)
    const count = () => value('(SELECT count(*)::int FROM files)')
    const thrice = async () => [
      await count(),
      await db.runTransaction(count),
      (await db.pool.query('TABLE files')).rowCount,
    ]
    const seen = await Promise.all([
      db.run(thrice, as('tenant-a')),
      db.run(thrice),
      db.run(thrice, as('tenant-b')),
    ])
    assert.deepEqual(seen.map(String), ['3,3,3', '4,4,4', '1,1,1'])
    assert.equal(await db.run(() => value(`current_setting('app.tenant')`)), '')
  })

  test("apply to each of a cursor's batches, and to nothing in between", async (t) => {
    const { db, value } = await setUp(t)
    const seen: unknown[] = []
    await db.run(async () => {
      for await (const { tenant } of db.cursor('TABLE files', { batchSize: 1 })) {
        seen.push([tenant, await db.run(() => value('current_user = session_user'))])
      }
    }, as('tenant-a'))
    assert.deepEqual(seen, Array(3).fill(['tenant-a', true]))
  })

  test('made with SET LOCAL end with their transaction', async (t) => {
    const { db, value, transact } = await setUp(t)
    const read = () => db.run(() => value(`current_user || current_setting('work_mem')`))
    const before = await read()
    await transact(() => db.query(`SET LOCAL work_mem = '77kB'; SET LOCAL SESSION AUTHORIZATION ${role}`))
    assert.equal(await read(), before)
  })

  test('made with SET stay with the client that was borrowed', async (t) => {
    const { db, value } = await setUp(t)
    const client = await db.pool.connect()
    const read = async () =>
      (await client.query(`SELECT current_user || current_setting('app.x') AS v`)).rows[0].v
    await client.query(`SET ROLE ${role}`)
    await client.query(`SELECT set_config('app.x', $1, false)`, ['!'])
    assert.equal(await db.run(() => value('current_user')), server.config.user)
    assert.equal(await read(), `${role}!`)
    await client.query('RESET ROLE')
    assert.equal(await read(), `${server.config.user}!`)
    client.release()
  })

  test('that the connection had before are kept', async (t) => {
    const db = server.open(t, { max: 1, options: '-c app.region=north' })
    await db.pool.query(`SET work_mem = '77kB'; SET ROLE ${role}`)
    await using _box = await sandbox(db)
    await db.pool.query('SELECT 1')
    const text = `SELECT concat_ws(' ', current_user, current_setting('work_mem'), current_setting('app.region'))`
    assert.equal((await db.pool.query(text)).rows[0].concat_ws, `${role} 77kB north`)
  })
})

describe('other routes', () => {
  test('HTTP requests share the sandbox, and each commits or rolls back', async (t) => {
    const { db, insert, notes } = await setUp(t)
    const add = transactional(db, async (req, res) => {
      await insert(req.params.note)
      res.sendStatus(req.params.note === 'bad' ? 422 : 201)
    })
    const app = express().use(session(db)).post('/:note', add).listen(0, '127.0.0.1')
    cleanup(t, () => app.close().closeAllConnections())
    await once(app, 'listening')
    const post = async (note) =>
      (await fetch(`http://127.0.0.1:${(app.address() as any).port}/${note}`, { method: 'POST' })).status
    assert.deepEqual(await Promise.all(['a', 'bad', 'b'].map(post)), [201, 422, 201])
    assert.deepEqual(await notes(), ['a', 'b'])
  })

  test("a pool client's own transactions and savepoints work, and never end the sandbox", async (t) => {
    const { db, notes } = await setUp(t)
    const add = (note) => `INSERT INTO notes VALUES ('${note}')`
    const client = await db.pool.connect()
    for (const text of [
      ...['BEGIN', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', add('a')],
      ...['SAVEPOINT "s 1"', add('x'), 'ROLLBACK TO "s 1"', 'COMMIT', 'COMMIT'],
      ...['START TRANSACTION ISOLATION LEVEL REPEATABLE READ', add('y'), 'ROLLBACK', 'ROLLBACK'],
      ...[add('b'), 'BEGIN', add('z')],
    ]) {
      await client.query(text)
    }
    await assert.rejects(client.query(add('a')), { code: '23505' })
    assert.equal((await client.query('COMMIT')).command, 'ROLLBACK')
    await client.query(`BEGIN; ${add('left open')}`)
    client.release()
    await db.pool.query(`BEGIN; ${add('c')}; COMMIT;`)
    assert.deepEqual(await notes(), ['a', 'b', 'c'])
    assert.deepEqual(await stored(), [])
  })

  test('a client released as broken takes only its open transaction with it', async (t) => {
    const { db, notes } = await setUp(t)
    const client = await db.pool.connect()
    await client.query(`INSERT INTO notes VALUES ('a')`)
    await client.query(`BEGIN; INSERT INTO notes VALUES ('b')`)
    client.release(boom)
    assert.deepEqual(await notes(), ['a'])
  })

  test('pg-cursor and describe work', async (t) => {
    const { db } = await setUp(t)
    const client = await db.pool.connect()
    const cursor = client.query(new Cursor(SERIES))
    assert.deepEqual(await cursor.read(1), [{ n: 1 }])
    await cursor.close()
    client.release()
    assert.equal((await db.run(() => db.describe(SERIES)))[0]!.type, 'integer')
  })

  test('COPY goes both ways, and a bad or abandoned one spoils nothing', async (t) => {
    const { db, notes } = await setUp(t)
    const load = (source) => pipeline(Readable.from(source), db.copyFrom('COPY notes FROM STDIN'))
    async function* broken() {
      yield 'x\n'
      throw boom
    }
    await db.run(async () => {
      await load(['a\nb\n'])
      await assert.rejects(load(['c\na\n']), { code: '23505' })
      await assert.rejects(load(broken()), isBoom)
      for await (const _ of db.copyTo('COPY (SELECT generate_series(1, 1e8)) TO STDOUT')) break
      assert.equal((await db.copyTo('COPY notes TO STDOUT').toArray()).join(''), 'a\nb\n')
    })
    assert.deepEqual(await notes(), ['a', 'b'])
  })
})

describe('a cursor', () => {
  test('lets its loop query, in a transaction or not', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    const loop = (prefix) => async () => {
      for await (const { n } of db.cursor(SERIES, { batchSize: 2 })) {
        await (n === 1 ? insert(prefix + n) : db.runAtomic(() => insert(prefix + n)))
      }
    }
    await db.run(loop('a'))
    await transact(loop('b'))
    await assert.rejects(
      transact(() => loop('c')().then(() => assert.fail(boom))),
      isBoom,
    )
    assert.deepEqual(await notes(), ['a1', 'a2', 'a3', 'b1', 'b2', 'b3'])
  })

  test("that fails or is left keeps its loop's writes, and is closed", async (t) => {
    const { db, insert, value, notes } = await setUp(t)
    await db.run(async () => {
      const failing = db.cursor('SELECT 1 / (2 - n) FROM generate_series(1, 3) n', { batchSize: 1 })
      await assert.rejects(
        async () => {
          for await (const _ of failing) await insert('a')
        },
        { code: '22012' },
      )
      await assert.rejects(Readable.from(db.cursor('TABLE missing')).toArray(), { code: '42P01' })
      for await (const _ of db.cursor(SERIES, { batchSize: 1 })) break
      assert.equal(await value(`(SELECT count(*)::int FROM pg_cursors WHERE name <> '')`), 0)
    })
    assert.deepEqual(await notes(), ['a'])
  })

  test('can be read in step with another, and from inside a transaction', async (t) => {
    const { db, insert, notes } = await setUp(t)
    await db.run(async () => {
      const [left, right] = [0, 1].map(() => db.cursor(SERIES, { batchSize: 1 })[Symbol.asyncIterator]())
      const next = async () => `${(await left!.next()).value.n}${(await right!.next()).value.n}`
      await insert(await next())
      await db.runTransaction(async () => {
        await insert(await next())
        await insert(await next())
        await Promise.all([left!.return!(), right!.return!()])
      })
    })
    assert.deepEqual(await notes(), ['11', '22', '33'])
  })
})

describe('detached work', () => {
  test('runs while its transaction waits, and fails alone', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    await transact(async () => {
      await db.query(`INSERT INTO links VALUES ('a')`)
      await db.detach(() => insert('b'))
      await assert.rejects(
        db.detach(() => insert('b')),
        { code: '23505' },
      )
      await db.detach(() => db.runTransaction(() => insert('c'), { durable: true }))
      await insert('a')
    })
    assert.deepEqual(await notes(), ['a', 'b', 'c'])
  })

  test('runs when its transaction has failed, and is undone with it', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    const failing = transact(async () => {
      await assert.rejects(db.query('SELECT 1 / 0'))
      assert.equal((await db.detach(() => insert('log'))).rowCount, 1)
    })
    await assert.rejects(failing, TransactionAborted)
    assert.deepEqual(await notes(), [])
  })

  test('that awaits its transaction times out, and the transaction goes on', async (t) => {
    const { db, insert, notes, transact } = await setUp(t, { acquireTimeoutMillis: 3000 })
    const [begun, committed] = [deferred(), deferred()]
    let detached
    await transact(async () => {
      await insert('a')
      detached = db.detach(db.transaction(() => insert('b').then(() => (begun.resolve(), committed.promise))))
      await begun.promise
    })
    committed.resolve()
    await assert.rejects(detached, (error: Error) => error.cause instanceof AcquireTimeout)
    assert.deepEqual(await notes(), ['a'])
  })
})

describe('an abort', () => {
  for (const kind of ['statement', 'transaction', 'atomic']) {
    test(`cancels a running ${kind}, and spoils nothing else`, async (t) => {
      const { db, insert, notes, transact } = await setUp(t)
      await db.run(() => insert('a'))
      const controller = new AbortController()
      const { signal } = controller
      const sleep = () => db.query(`INSERT INTO notes SELECT 'slow' FROM pg_sleep(600)`)
      const aborted = {
        statement: () => assert.rejects(db.run(sleep, { signal }), isBoom),
        transaction: () =>
          assert.rejects(
            transact(() => insert('x').then(sleep), { signal }),
            isBoom,
          ),
        atomic: () => transact(() => assert.rejects(db.runAtomic(sleep, { signal }), isBoom)),
      }[kind]!()
      await sleeping()
      controller.abort(boom)
      await aborted
      assert.deepEqual(await notes(), ['a'])
    })
  }

  test('at any moment leaves whole transactions, and exactly those that fulfilled', async (t) => {
    const { db, insert, notes } = await setUp(t)
    const expected: string[] = []
    const attempt = async (id) => {
      const pair = [`${id} first`, `${id} second`]
      const work = () => insert(pair[0]).then(() => db.runAtomic(() => insert(pair[1])))
      const options = id % 4 ? { timeoutMillis: 1 + (id % 23) } : {}
      await db
        .run(() => db.runTransaction(work, options))
        .then(
          () => expected.push(...pair),
          (error) => assert.equal(error.name, 'DeadlineExceeded'),
        )
    }
    for (let id = 0; id < 120; id += 2) await Promise.all([attempt(id + 1), attempt(id)])
    assert.deepEqual((await notes()).sort(), expected.sort())
  })

  test('of work that waits for its turn leaves the holder alone', async (t) => {
    const { db, insert, notes, transact } = await setUp(t)
    await transact(async () => {
      await insert('a')
      await assert.rejects(
        db.run(() => insert('b'), { timeoutMillis: 20 }),
        { name: 'DeadlineExceeded' },
      )
      await insert('c')
    })
    assert.deepEqual(await notes(), ['a', 'c'])
  })
})

describe('the end', () => {
  test('undoes everything, and the Database goes back to its pool', async (t) => {
    const db = server.open(t, { max: 1 })
    const exists = async () => (await db.pool.query(`SELECT to_regclass('made') AS name`)).rows[0].name
    for (const _ of [1, 2]) {
      await using _box = await sandbox(db)
      await db.pool.query('CREATE TABLE made ()')
      assert.equal(await exists(), 'made')
    }
    assert.equal(await exists(), null)
    await db.pool.query('VACUUM notes')
  })

  test('may come inside the session that opened the sandbox', async (t) => {
    const db = server.open(t, { max: 1 })
    await db.run(async () => {
      const box = await sandbox(db)
      await db.runTransaction(() => db.query(`INSERT INTO notes VALUES ('a')`))
      await box.rollback()
      assert.deepEqual(await db.any('TABLE notes'), [])
    })
  })

  test('refuses late work, also once the next sandbox is open', async (t) => {
    const { db, box, insert, transact } = await setUp(t)
    const [begun, ended] = [deferred(), deferred()]
    const client = await db.pool.connect()
    const late = [
      db.run(() => ended.promise.then(() => insert('a'))),
      transact(() =>
        insert('b')
          .then(() => (begun.resolve(), ended.promise))
          .then(() => insert('c')),
      ),
      ended.promise.then(() => client.query(`INSERT INTO notes VALUES ('d')`)).finally(client.release),
    ]
    await begun.promise
    late.push(db.run(() => insert('queued')))
    const refused = Promise.all(late.map((work) => assert.rejects(work, TransactionClosed)))
    await box.rollback()
    await using _next = await sandbox(db)
    ended.resolve()
    await refused
    await box.rollback()
    assert.equal((await db.pool.query('TABLE notes')).rowCount, 0)
  })

  test('cancels what is running', async (t) => {
    const { db, box } = await setUp(t)
    const refused = assert.rejects(
      db.run(() => db.query('SELECT pg_sleep(600)')),
      TransactionClosed,
    )
    await sleeping()
    await box.rollback()
    await refused
    assert.equal(db.stats().inUse, 0)
  })

  test('comes with db.end(), also while the sandbox is opening', async (t) => {
    const { db, insert } = await setUp(t)
    await db.run(() => insert('a'))
    await db.end()
    assert.equal(db.stats().open, 0)
    await assert.rejects(sandbox(db), DatabaseEnded)

    const other = server.open(t, { send: 'batch' })
    await Promise.all([sandbox(other), other.end()])
    assert.equal(other.stats().open, 0)
  })

  test('of the connection fails the work, and never moves it to another', async (t) => {
    const { db, box, insert } = await setUp(t)
    await assert.rejects(db.pool.query('SELECT pg_terminate_backend(pg_backend_pid())'), { code: '57P01' })
    await assert.rejects(db.run(() => insert('a')))
    await box.rollback()
    await db.pool.query('SELECT 1')
  })
})

test('a second sandbox, a wrong argument and a failure to connect are clear errors', async (t) => {
  const { db } = await setUp(t)
  await assert.rejects(sandbox(db), { name: 'NestedTransaction', message: /already in a sandbox/ })
  await assert.rejects(sandbox(db.pool as any), { name: 'TypeError', message: /createDatabase/ })
  const unreachable = server.open(t, { send: 'batch', database: `${server.name}_missing` })
  for (const _ of [1, 2]) await assert.rejects(sandbox(unreachable), { code: '3D000' })
})
