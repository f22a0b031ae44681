import assert from 'node:assert/strict'
import { beforeEach, describe, test } from 'node:test'
import fc from 'fast-check'
import { freshDatabase } from '../support/database.js'
import { startProxy } from '../support/proxy.js'
import { deferred } from '../support/wait.js'

const server = await freshDatabase()
await server.admin(`
  CREATE TABLE notes (
    id int UNIQUE,
    parent int REFERENCES notes (id) DEFERRABLE INITIALLY DEFERRED,
    tenant text DEFAULT current_setting('app.tenant', true)
  );
  CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$
    BEGIN COMMIT; INSERT INTO notes VALUES (99); END
  $$`)
beforeEach(() => server.admin('DELETE FROM notes'))

const settings = { 'app.tenant': 'a' }
const insert = (id) => `INSERT INTO notes VALUES (${id})`
const stored = async () => (await server.admin('SELECT id FROM notes ORDER BY id')).map(({ id }) => id)
const show = async (client, name) => (await client.query(`SHOW ${name}`)).rows[0][name]
const refused = { name: 'TransactionControl' }

async function withClient(db, use) {
  const client = await db.pool.connect()
  try {
    return await use(client)
  } finally {
    client.release()
  }
}

async function runAll(client, ...texts) {
  for (const text of texts) await client.query(text)
}

/** Where a library may find itself. In each, its own transactions must behave as on a plain pool. */
const PLACES = {
  'outside any session': (_db, fn, _options?) => fn(),
  'in a session': (db, fn, _options?) => db.run(fn),
  'in a session with settings': (db, fn, _options?) => db.run(fn, { settings }),
  'in a transaction': (db, fn, options?) => db.run(db.transaction(fn, options)),
  'in a transaction with settings': (db, fn, options?) => db.run(db.transaction(fn, options), { settings }),
  'in an atomic': (db, fn, options?) => db.run(db.transaction(db.atomic(fn), options)),
}

const spellings = (...texts) =>
  texts.flatMap((text) => [text, `${text.toLowerCase()};`, `${text} `, `/* tag */ ${text}; -- end`])
const BEGINS = spellings('BEGIN', 'BEGIN TRANSACTION', 'BEGIN WORK', 'START TRANSACTION', 'BEGIN READ WRITE')
const COMMITS = spellings('COMMIT', 'END', 'COMMIT WORK', 'END TRANSACTION', 'COMMIT AND NO CHAIN')
const ROLLBACKS = spellings(
  'ROLLBACK',
  'ABORT',
  'ROLLBACK WORK',
  'ABORT TRANSACTION',
  'ROLLBACK AND NO CHAIN',
)

for (const [place, within] of Object.entries(PLACES)) {
  describe(`a library's own transaction ${place}`, () => {
    const borrowing = (t, use, options?) => {
      const db = server.open(t, { max: 1 })
      return within(db, () => withClient(db, use), options)
    }

    test('commits and rolls back, however that is spelt', async (t) => {
      await borrowing(t, async (client) => {
        for (const [at, begin] of BEGINS.entries()) {
          await runAll(client, begin, insert(at))
          assert.equal((await client.query(COMMITS[at])).command, 'COMMIT')
          await runAll(client, begin, insert(100 + at))
          assert.equal((await client.query(ROLLBACKS[at])).command, 'ROLLBACK')
        }
      })
      assert.deepEqual(await stored(), [...BEGINS.keys()])
    })

    test('takes control in a config, with empty values', async (t) => {
      await borrowing(t, async (client) => {
        for (const text of ['begin', insert(1), 'rollback', 'begin', insert(2), 'commit']) {
          assert.deepEqual((await client.query({ text, rowMode: 'array', name: undefined }, [])).rows, [])
        }
      })
      assert.deepEqual(await stored(), [2])
    })

    test('keeps the order of statements that are not awaited one by one', async (t) => {
      const texts = ['BEGIN', insert(1), insert(2), 'ROLLBACK', insert(3), 'BEGIN', insert(4), 'COMMIT']
      await borrowing(t, (client) => Promise.all(texts.map((text) => client.query(text))))
      assert.deepEqual(await stored(), [3, 4])
    })

    test('answers the COMMIT of failed work with ROLLBACK, and carries on', async (t) => {
      await borrowing(t, async (client) => {
        await runAll(client, 'BEGIN', insert(1))
        await assert.rejects(client.query(insert(1)), { code: '23505' })
        await assert.rejects(client.query(insert(2)), { code: '25P02' })
        assert.equal((await client.query('COMMIT')).command, 'ROLLBACK')
        await client.query(insert(3))
      })
      assert.deepEqual(await stored(), [3])
    })

    test('has savepoints whose names repeat', async (t) => {
      await borrowing(t, async (client) => {
        await runAll(client, 'BEGIN', 'savepoint sp1', insert(1), 'SAVEPOINT "sp1"', insert(2))
        await assert.rejects(client.query(insert(2)), { code: '23505' })
        await runAll(client, 'ROLLBACK TO SAVEPOINT SP1;', insert(3), 'rollback to sp1', insert(4))
        await runAll(client, 'release savepoint sp1', 'RELEASE sp1', 'savepoint sp1', insert(5))
        await runAll(client, 'SAVEPOINT typeorm_1', insert(6), 'ROLLBACK TO sp1', 'COMMIT')
      })
      assert.deepEqual(await stored(), [1, 4])
    })

    test('cannot commit after naming a savepoint that it never made', async (t) => {
      await borrowing(t, async (client) => {
        await runAll(client, 'BEGIN', insert(1))
        await assert.rejects(client.query('ROLLBACK TO pg_ambient_1'))
        assert.equal((await client.query('COMMIT')).command, 'ROLLBACK')
      })
      assert.deepEqual(await stored(), [])
    })

    test('gets the isolation level that it asks for', async (t) => {
      const openings = [
        ['BEGIN ISOLATION LEVEL SERIALIZABLE'],
        ['BEGIN TRANSACTION ISOLATION LEVEL serializable READ ONLY;'],
        ['start transaction isolation level serializable, read only, deferrable'],
        ['begin isolation level serializable read write not deferrable'],
        ['BEGIN', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'],
        ['SET lock_timeout = 0; BEGIN ISOLATION LEVEL SERIALIZABLE'],
        ['START TRANSACTION; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'],
      ]
      const use = async (client) => {
        for (const opening of openings) {
          await runAll(client, ...opening, 'SELECT 1')
          assert.equal(await show(client, 'transaction_isolation'), 'serializable')
          await client.query('COMMIT')
        }
      }
      await borrowing(t, use, { isolation: 'serializable' })
    })

    test('is READ ONLY until it ends', async (t) => {
      await borrowing(t, async (client) => {
        for (const opening of [
          ['BEGIN READ ONLY'],
          ['BEGIN', 'BEGIN READ ONLY'],
          ['BEGIN', 'SET TRANSACTION READ ONLY'],
        ]) {
          await runAll(client, ...opening)
          await assert.rejects(client.query(insert(1)), { code: '25006' })
          await runAll(client, 'ROLLBACK', ...opening, 'SELECT 1', 'COMMIT')
          assert.equal(await show(client, 'transaction_read_only'), 'off')
        }
        await client.query(insert(2))
      })
      assert.deepEqual(await stored(), [2])
    })

    test('is rolled back by a release', async (t) => {
      const db = server.open(t, { max: 1 })
      await within(db, async () => {
        await withClient(db, (client) => runAll(client, 'BEGIN', insert(1), 'SAVEPOINT a', insert(2)))
        await db.pool.query(insert(3))
      })
      assert.deepEqual(await stored(), [3])
    })

    test('may be one string, with a result for each command', async (t) => {
      const db = server.open(t, { max: 1 })
      const results = await within(db, async () => {
        await db.pool.query(`BEGIN; ${insert(1)}; ROLLBACK;`)
        return db.pool.query(`BEGIN; SET LOCAL lock_timeout = '9s'; ${insert(2)} RETURNING id; COMMIT;`)
      })
      assert.deepEqual(
        results.map(({ command, rows }) => [command, ...rows]),
        [['BEGIN'], ['SET'], ['INSERT', { id: 2 }], ['COMMIT']],
      )
      assert.deepEqual(await stored(), [2])
    })

    test('fails alone when it is one string', async (t) => {
      const db = server.open(t, { max: 1 })
      await within(db, async () => {
        await assert.rejects(db.pool.query(`BEGIN; ${insert(1)}; ${insert(1)}; COMMIT`), { code: '23505' })
        await db.pool.query(insert(2))
      })
      assert.deepEqual(await stored(), [2])
    })

    test('is not seen in bodies, strings and comments', async (t) => {
      const results = await borrowing(t, (client) =>
        client.query(`
          BEGIN;
          DO $do$ BEGIN ${insert(1)}; END; $do$;
          CREATE FUNCTION pg_temp.one() RETURNS int LANGUAGE sql
            BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END;
          /* ; ROLLBACK; /* nested */ ; */ -- ; ROLLBACK;
          SELECT '; ROLLBACK;' AS "; ROLLBACK;", E'\\'; ROLLBACK;' AS escaped, pg_temp.one();
          COMMIT`),
      )
      assert.deepEqual(results[3].rows, [{ '; ROLLBACK;': '; ROLLBACK;', escaped: "'; ROLLBACK;", one: 1 }])
      assert.deepEqual(await stored(), [1])
    })

    test('cannot span calls of pool.query', async (t) => {
      const db = server.open(t)
      await within(db, async () => {
        for (const text of ['begin', `BEGIN; ${insert(1)}`, `${insert(1)}; COMMIT`, 'SAVEPOINT a']) {
          await assert.rejects(db.pool.query(text), refused)
        }
      })
      assert.deepEqual(await stored(), [])
    })
  })
}

describe('outside a transaction', () => {
  for (const [name, options] of Object.entries({ 'without settings': {}, 'with settings': { settings } })) {
    test(`a library's transaction is a real one, ${name}`, async (t) => {
      const db = server.open(t)
      const use = async (client) => {
        await runAll(client, 'BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY DEFERRABLE')
        assert.equal(await show(client, 'transaction_deferrable'), 'on')
        await runAll(client, 'COMMIT', 'BEGIN', 'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ', insert(1))
        assert.equal(await show(client, 'transaction_isolation'), 'repeatable read')
        assert.deepEqual(await stored(), [])
        await client.query('COMMIT')
        assert.deepEqual(await stored(), [1])
      }
      await db.run(() => withClient(db, use), options)
    })

    test(`a failed COMMIT gives PostgreSQL's error and allows a ROLLBACK, ${name}`, async (t) => {
      const db = server.open(t)
      const use = async (client) => {
        await runAll(client, 'BEGIN', 'INSERT INTO notes VALUES (1, 404)')
        await assert.rejects(client.query('COMMIT'), { code: '23503' })
        await runAll(client, 'ROLLBACK', insert(2))
      }
      await db.run(() => withClient(db, use), options)
      assert.deepEqual(await stored(), [2])
    })

    test(`a COMMIT that gets no answer is not reported as done, ${name}`, async (t) => {
      const proxy = await startProxy(t, server.config)
      const db = server.open(t, proxy.config, { onError() {} })
      const use = async (client) => {
        await runAll(client, 'BEGIN', insert(1))
        proxy.fault({ action: 'cut', sql: 'COMMIT' })
        await assert.rejects(client.query('COMMIT'))
      }
      await db.run(() => withClient(db, use), options)
      assert.deepEqual(await stored(), [])
    })
  }
})

describe('inside a transaction', () => {
  const inTransaction = (db, use) => db.run(db.transaction(() => withClient(db, use)))

  test("a library's transaction is a savepoint, undone with the rest", async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, proxy.config)
    const undone = inTransaction(db, async (client) => {
      await runAll(client, 'BEGIN', insert(1), 'COMMIT', insert(2))
      throw new Error('undo')
    })
    await assert.rejects(undone, /undo/)
    assert.deepEqual(proxy.statements, [
      'BEGIN',
      'SAVEPOINT pg_ambient_1',
      insert(1),
      'RELEASE SAVEPOINT pg_ambient_1',
      insert(2),
      'ROLLBACK',
    ])
  })

  test('nothing else lands in its savepoint', async (t) => {
    const db = server.open(t)
    await inTransaction(db, async (client) => {
      await runAll(client, 'BEGIN', insert(1))
      const others = Promise.all([
        db.query(insert(2)),
        db.pool.query(insert(3)),
        withClient(db, (other) => runAll(other, 'BEGIN', insert(4), 'COMMIT')),
      ])
      await runAll(client, insert(5), 'ROLLBACK')
      await others
    })
    assert.deepEqual(await stored(), [2, 3, 4])
  })

  test('a savepoint without a BEGIN keeps the turn too', async (t) => {
    const db = server.open(t)
    await inTransaction(db, async (client) => {
      await runAll(client, 'SAVEPOINT a', insert(1))
      const other = db.query(insert(2))
      await runAll(client, 'ROLLBACK TO a', insert(3), 'RELEASE a')
      await other
    })
    assert.deepEqual(await stored(), [2, 3])
  })

  test('one that awaits a query of its parent times out', async (t) => {
    const db = server.open(t, {}, { acquireTimeoutMillis: 200 })
    await inTransaction(db, async (client) => {
      await client.query('BEGIN')
      await assert.rejects(db.query(insert(1)), { name: 'AcquireTimeout' })
      await client.query('COMMIT')
    })
    assert.deepEqual(await stored(), [])
  })

  test('another isolation level is refused, and the transaction carries on', async (t) => {
    const db = server.open(t)
    await inTransaction(db, async (client) => {
      await assert.rejects(client.query('BEGIN ISOLATION LEVEL SERIALIZABLE'), { name: 'NestedTransaction' })
      await runAll(client, 'ROLLBACK', 'BEGIN')
      await assert.rejects(client.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'), { code: '25001' })
      await runAll(client, 'ROLLBACK', 'BEGIN ISOLATION LEVEL READ COMMITTED', insert(1), 'COMMIT')
    })
    assert.deepEqual(await stored(), [1])
  })

  test('a client whose BEGIN was refused need not be released', async (t) => {
    const db = server.open(t)
    const work = db.transaction(async () => {
      await assert.rejects((await db.pool.connect()).query('begin isolation level serializable'))
      await db.query(insert(1))
    })
    await db.run(work)
    assert.deepEqual(await stored(), [1])
  })

  test('SET LOCAL and deferred constraints last to the end of the outer transaction', async (t) => {
    const db = server.open(t)
    const work = inTransaction(db, async (client) => {
      await client.query("BEGIN; SET LOCAL lock_timeout = '9s'; INSERT INTO notes VALUES (1, 404); COMMIT")
      assert.equal(await show(db, 'lock_timeout'), '9s')
    })
    await assert.rejects(work, { code: '23503' })
  })

  test('one that is left open is taken back, and nothing commits', async (t) => {
    const reported = deferred<any>()
    const db = server.open(t, {}, { leakTimeoutMillis: 20, onError: reported.resolve })
    const work = db.transaction(async () => {
      await db.query(insert(1))
      await runAll(await db.pool.connect(), 'BEGIN', insert(2))
    })
    await assert.rejects(db.run(work), { name: 'ConnectionLeak' })
    assert.match((await reported.promise).message, /own-transaction\.test\.ts/)
    assert.deepEqual(await stored(), [])
  })

  test('its COMMIT is refused once the outer transaction has rolled back', async (t) => {
    const db = server.open(t)
    let client
    const work = db.transaction(async () => {
      await runAll((client = await db.pool.connect()), 'BEGIN', insert(1))
      throw new Error('undo')
    })
    await assert.rejects(db.run(work), /undo/)
    await assert.rejects(client.query(insert(2)), { name: 'TransactionClosed' })
    await assert.rejects(client.query('COMMIT'), { name: 'TransactionClosed' })
    await client.query('ROLLBACK')
    client.release()
    assert.deepEqual(await stored(), [])
  })

  test('control that cannot be mapped is refused before any of its string is sent', async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, proxy.config)
    const texts = [
      ...['COMMIT', 'end;', 'ROLLBACK', 'abort', 'COMMIT AND CHAIN', 'ROLLBACK AND CHAIN'],
      ...["PREPARE TRANSACTION 'x'", "COMMIT PREPARED 'x'", 'BEGIN NONSENSE'],
      ...['RELEASE pg_ambient_1', 'ROLLBACK TO pg_ambient_1'],
      ...[`${insert(1)}; COMMIT`, `BEGIN; ${insert(1)}; COMMIT; COMMIT`, `${insert(1)}; ROLLBACK; BEGIN`],
    ]
    await inTransaction(db, async (client) => {
      await db.query(insert(2))
      proxy.reset()
      for (const text of texts) await assert.rejects(client.query(text), refused, text)
      await assert.rejects(client.query('BEGIN; SELECT $1; COMMIT', [1]), refused)
      assert.deepEqual(proxy.statements, [])
    })
    assert.deepEqual(await stored(), [2])
  })
})

describe('any sequence of strings', () => {
  const command = fc.oneof(
    { weight: 2, arbitrary: fc.constant('INSERT INTO notes VALUES (NULL)') },
    { weight: 3, arbitrary: fc.constantFrom('BEGIN', 'COMMIT', 'ROLLBACK', 'END', 'START TRANSACTION') },
    { weight: 2, arbitrary: fc.constantFrom('SAVEPOINT a', 'RELEASE a', 'ROLLBACK TO a', 'SELECT 1 / 0') },
  )
  const unusual = fc.constantFrom(
    ...['COMMIT AND CHAIN', 'ROLLBACK AND CHAIN', "PREPARE TRANSACTION 'x'", 'ROLLBACK TO pg_ambient_1'],
    ...['CALL commits()', 'DO $$ BEGIN COMMIT; INSERT INTO notes VALUES (NULL); END $$', '/**/commit--\n'],
    ...[
      'SET LOCAL standard_conforming_strings = off',
      "SELECT '\\'; COMMIT; --'",
      "SELECT '\\''; COMMIT; --'",
    ],
  )
  const programs = (of) =>
    fc.array(
      fc.array(of, { minLength: 1, maxLength: 4 }).map((commands) => commands.join('; ')),
      { minLength: 1, maxLength: 6 },
    )
  const mixed = programs(fc.oneof({ weight: 4, arbitrary: command }, { weight: 1, arbitrary: unusual }))
  const check = (arbitrary, holds) =>
    fc.assert(
      fc.asyncProperty(arbitrary, holds).beforeEach(() => server.admin('DELETE FROM notes').then(() => {})),
      { seed: 1, numRuns: Number(process.env.TEST_RUNS ?? 100) },
    )
  const tryAll = async (client, texts) => {
    const outcomes: unknown[] = []
    for (const text of texts)
      outcomes.push(
        await client.query(text).then(
          () => 'done',
          ({ code }) => code,
        ),
      )
    return outcomes
  }

  test('leaves the ambient transaction open', async (t) => {
    const db = server.open(t, { max: 1 })
    await check(mixed, async (texts) => {
      const work = db.transaction(async () => {
        await db.query(insert(1))
        await db.runAtomic(() => withClient(db, (client) => tryAll(client, texts))).catch(() => {})
        assert.equal((await db.query('SELECT FROM notes WHERE id = 1')).rowCount, 1)
        throw new Error('undo')
      })
      await assert.rejects(db.run(work), /undo/)
      assert.deepEqual(await stored(), [])
    })
  })

  test("runs with the session's settings, and leaves none behind", async (t) => {
    const db = server.open(t, { max: 1 })
    await check(mixed, async (texts) => {
      await db.run(() => withClient(db, (client) => tryAll(client, texts)), { settings })
      assert.deepEqual(await server.admin("SELECT * FROM notes WHERE tenant IS DISTINCT FROM 'a'"), [])
      assert.ok(!(await db.pool.query("SELECT current_setting('app.tenant', true) AS t")).rows[0].t)
    })
  })

  test('has the same effect with settings as on a plain client', async (t) => {
    const db = server.open(t, { max: 1 })
    const plain = await server.connect(t)
    await check(programs(command), async (texts) => {
      const expected = await tryAll(plain, texts)
      await plain.query('ROLLBACK')
      const { rowCount } = await plain.query('DELETE FROM notes')
      // After an unknown savepoint we refuse the COMMIT, where PostgreSQL refuses each statement.
      fc.pre(!expected.includes('3B001'))
      const outcomes = await db.run(() => withClient(db, (client) => tryAll(client, texts)), { settings })
      const done = (all) => all.map((outcome) => outcome === 'done')
      assert.deepEqual([done(outcomes), (await stored()).length], [done(expected), rowCount])
    })
  })
})
