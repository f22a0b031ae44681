import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import pg from 'pg'
import { TYPESCRIPT_FLAGS } from '../support/child.js'
import { startProxy } from '../support/proxy.js'
import { deferred, until } from '../support/wait.js'
import { open, read, startCluster, write } from './cluster.js'

const { primary, standbys } = await startCluster(['a', 'b'])
const [a, b] = standbys
const INSERT = 'INSERT INTO notes VALUES ($1)'
const asksPosition = (text) => text.includes('pg_current_wal_insert_lsn')

await primary.admin(`CREATE FUNCTION add_note(text) RETURNS void LANGUAGE sql AS '${INSERT}'`)

const routes = {
  'a lone statement': write,
  'a SELECT of a function': (db, body) => db.query('SELECT add_note($1)', [body]),
  'a transaction': (db, body) => db.runTransaction(() => write(db, body)),
  'a read-only transaction made writable': (db, body) =>
    db.runTransaction(() => db.query('SET TRANSACTION READ WRITE').then(() => write(db, body)), {
      readOnly: true,
    }),
  'a commit hook': (db, body) => db.runTransaction(() => db.afterCommit(() => write(db, body))),
  'work detached from a replica transaction': (db, body) =>
    db.runTransaction(() => read(db).then(() => db.detach(() => write(db, body))), { replica: true }),
  'a borrowed connection that is still held': async (db, body, held) => {
    const { connection, release } = await db.getConnection()
    held.push(release)
    await connection.query(INSERT, [body])
  },
  "a borrowed connection's own transaction": async (db, body) => {
    const { connection, release } = await db.getConnection()
    await connection.query('BEGIN')
    await connection.query(INSERT, [body])
    // A position taken now must not be thought to cover the commit.
    await db.position()
    await connection.query('COMMIT')
    release()
  },
  'db.pool.query': (db, body) => db.pool.query(INSERT, [body]),
  'a Submittable on a db.pool client': async (db, body) => {
    const client = await db.pool.connect()
    await once(client.query(new pg.Query(INSERT, [body])), 'end')
    client.release()
  },
  COPY: (db, body) => pipeline(Readable.from([`${body}\n`]), db.copyFrom('COPY notes FROM STDIN')),
  'a commit that does not wait for the log': (db, body) =>
    db.runTransaction(() => db.query('SET LOCAL synchronous_commit = off').then(() => write(db, body))),
}

for (const [route, writeBy] of Object.entries(routes)) {
  for (const settings of [undefined, { 'app.tenant': 'tenant-a' }]) {
    const body = `${route}${settings ? ', with settings' : ''}`
    test(`a session reads what it wrote by ${body}`, async (t) => {
      const { db } = open(t, primary.config, [a.config])
      const resume = await a.pause(t)
      const held = []
      const work = async () => {
        await writeBy(db, body, held)
        assert.deepEqual(await read(db, body), { server: 'primary', found: true })
        assert.deepEqual(await db.run(() => read(db, body)), { server: 'a', found: false })
        await resume()
        assert.deepEqual(await read(db, body), { server: 'a', found: true })
      }
      await db.run(() => work().finally(() => held.forEach((release) => release())), { settings })
    })
  }
}

test('a replica that lacks the write is passed over for one that has it', async (t) => {
  const { db, errors } = open(t, primary.config, [a.config, b.config])
  await a.pause(t)
  await db.run(async () => {
    await write(db, 'on b')
    await b.catchUp()
    for (let i = 0; i < 4; i++) assert.deepEqual(await read(db, 'on b'), { server: 'b', found: true })
  })
  assert.deepEqual(errors, [])
})

test('a listen handler sees the commit that notified it', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  await a.pause(t)
  const seen = deferred<unknown>()
  await db.listen('news', (note) => seen.resolve(read(db, note)))
  await db.run(() =>
    db.runTransaction(() => write(db, 'announced').then(() => db.notify('news', 'announced'))),
  )
  assert.deepEqual(await seen.promise, { server: 'primary', found: true })
})

test('each new write is waited for, and the primary is asked once for it', async (t) => {
  const proxy = await startProxy(t, primary.config)
  const { db } = open(t, proxy.config, [a.config], { maxConcurrency: 1 })
  await db.run(async () => {
    await write(db, 'first')
    await db.position()
    await a.pause(t)
    assert.deepEqual(await read(db, 'first'), { server: 'a', found: true })
    await write(db, 'second')
    for (const row of await Promise.all(Array.from({ length: 20 }, () => read(db, 'second')))) {
      assert.deepEqual(row, { server: 'primary', found: true })
    }
  })
  assert.equal(proxy.statements.filter(asksPosition).length, 2)
})

test('when the primary does not tell how far the writes reach, no replica is trusted', async (t) => {
  const proxy = await startProxy(t, primary.config)
  const { db } = open(t, proxy.config, [a.config])
  await a.pause(t)
  const fault = proxy.fault({ action: 'cut', sql: 'pg_current_wal_insert_lsn' })
  const row = await db.run(() => write(db, 'untold').then(() => read(db, 'untold')))
  assert.deepEqual(row, { server: 'primary', found: true })
  assert.ok(fault.hit)
})

test('a transaction that is aborted while the primary is asked frees its place', async (t) => {
  const proxy = await startProxy(t, primary.config)
  const { db } = open(t, { ...proxy.config, max: 1 }, [a.config], { maxConcurrency: 1 })
  const fault = proxy.fault({ action: 'stall', sql: 'pg_current_wal_insert_lsn' })
  await db.run(async () => {
    await write(db, 'aborted')
    const controller = new AbortController()
    const reading = read(db, 'aborted', { signal: controller.signal })
    await fault.fired
    controller.abort()
    await assert.rejects(reading, { name: 'AbortError' })
    assert.equal((await read(db, 'aborted')).found, true)
  })
})

test('a token carries the writes into a later session, and on from there', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const resume = await a.pause(t)
  const after = await db.run(() => write(db, 'carried').then(db.position))
  assert.equal(encodeURIComponent(after), after)
  assert.equal(await db.run(db.position, { after }), after)
  assert.deepEqual(await db.run(() => read(db, 'carried'), { after }), { server: 'primary', found: true })
  await resume()
  assert.deepEqual(await db.run(() => read(db, 'carried'), { after }), { server: 'a', found: true })
})

test('a token carries the writes into another process', async (t) => {
  const { db } = open(t, primary.config, [])
  const resume = await a.pause(t)
  const after = await db.run(() => write(db, 'elsewhere').then(db.position))
  const readElsewhere = async (...token) => {
    const script = fileURLToPath(new URL('reader.ts', import.meta.url))
    const env = { ...process.env, PRIMARY: primary.postgres.url, REPLICA: a.postgres.url }
    const args = [...TYPESCRIPT_FLAGS, script, 'elsewhere', ...token]
    return JSON.parse((await promisify(execFile)(process.execPath, args, { env })).stdout)
  }
  assert.deepEqual(await readElsewhere(), { server: 'a', found: false })
  assert.deepEqual(await readElsewhere(after), { server: 'primary', found: true })
  await resume()
  assert.deepEqual(await readElsewhere(after), { server: 'a', found: true })
})

test('the token of a session that has not written costs nothing and asks for nothing', async (t) => {
  const proxy = await startProxy(t, primary.config)
  const { db } = open(t, proxy.config, [a.config])
  await a.pause(t)
  await primary.admin(INSERT, ['by another'])
  const after = await db.run(db.position)
  assert.equal((await db.run(() => read(db), { after })).server, 'a')
  assert.equal(proxy.connections, 0)
})

test('outside a session, where that is allowed, the token covers every write', async (t) => {
  const { db } = open(t, primary.config, [a.config], { requireSession: false })
  await a.pause(t)
  await write(db, 'no session')
  const after = await db.position()
  assert.deepEqual(await db.run(() => read(db, 'no session'), { after }), { server: 'primary', found: true })
})

test('a malformed token is a TypeError, and the session does not run', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  for (const after of ['', 'latest', '0-', '-1', '0-1\n', '0-1-2', '123456789-0', "0-1'; --", 7, ['0-1']]) {
    const running = db.run(() => assert.fail('it ran'), { after })
    await assert.rejects(running, { name: 'TypeError', message: /"after".*db\.position\(\)/ })
  }
})

test('a token from beyond the end of the log reads the primary, until the next write', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  const work = async () => {
    assert.equal((await read(db)).server, 'primary')
    await write(db, 'beyond')
    return db.position()
  }
  const after = await db.run(work, { after: 'FFFFFFFF-FFFFFFFF' })
  await a.catchUp()
  assert.deepEqual(await db.run(() => read(db, 'beyond'), { after }), { server: 'a', found: true })
})

test('inside a transaction position rejects and points to afterCommit, where it covers the commit', async (t) => {
  const { db } = open(t, primary.config, [a.config])
  await a.pause(t)
  let after
  await db.run(() =>
    db.runTransaction(async () => {
      await write(db, 'hooked')
      await assert.rejects(db.position(), { message: /afterCommit/ })
      await assert.rejects(db.runAtomic(db.position), { message: /afterCommit/ })
      db.afterCommit(async () => (after = await db.position()))
    }),
  )
  assert.deepEqual(await db.run(() => read(db, 'hooked'), { after }), { server: 'primary', found: true })
})

// The primary's insert position then lies past the next header, where a replica never gets by itself.
for (const [unit, header, fill] of [
  ['page', 24, fillPage],
  ['segment', 40, () => primary.admin('SELECT pg_switch_wal()')],
]) {
  test(`a replica is used when an idle primary's log ends just at the end of a ${unit}`, async (t) => {
    const { db } = open(t, primary.config, [a.config])
    const end = async () => (await primary.admin(`SELECT pg_current_wal_insert_lsn() - '0/0' AS at`))[0].at
    // The server may log something of its own at any moment, which spoils the set-up.
    const row = await until(() =>
      db.run(async () => {
        await db.query(`${INSERT} ON CONFLICT DO NOTHING`, [unit])
        await fill()
        const at = Number(await end())
        if (at % 8192 !== header) return undefined
        const replayed = `SELECT pg_last_wal_replay_lsn() - '0/0' >= $1 AS ok`
        await until(async () => (await a.admin(replayed, [at - header]))[0].ok)
        const row = await read(db, unit)
        return Number(await end()) === at ? row : undefined
      }),
    )
    assert.deepEqual(row, { server: 'a', found: true })
  })
}

/** Commits messages until a commit record ends on the last byte of a page. */
function fillPage() {
  return primary.admin(`DO $$ BEGIN
    FOR i IN 1..5000 LOOP
      PERFORM pg_logical_emit_message(true, 'test', repeat('x', i * 37 % 200));
      COMMIT;
      EXIT WHEN (pg_current_wal_insert_lsn() - '0/0') % 8192 = 24;
    END LOOP;
  END $$`)
}
