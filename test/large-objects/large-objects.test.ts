import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { Readable } from 'node:stream'
import { buffer, text } from 'node:stream/consumers'
import { finished, pipeline } from 'node:stream/promises'
import { beforeEach, test } from 'node:test'
import {
  CommitOutcomeUnknown,
  type Database,
  DeadlineExceeded,
  NoSessionAvailable,
  TransactionClosed,
} from 'pg-ambient'
import { readLargeObject, writeLargeObject } from 'pg-ambient/large-objects'
import { sandbox } from 'pg-ambient/testing'
import { freshDatabase, SEND_MODES } from '../support/database.js'
import { numbersTable, rejection, transact } from '../support/numbers.js'
import { startProxy } from '../support/proxy.js'
import { until } from '../support/wait.js'

const server = await freshDatabase()
const { insert, stored } = await numbersTable(server)
beforeEach(() => server.admin('SELECT lo_unlink(oid) FROM pg_largeobject_metadata'))

const BYTES = randomBytes(700_000)
const objects = async () => (await server.admin('SELECT FROM pg_largeobject_metadata')).length
const make = async (bytes = BYTES) =>
  (await server.admin('SELECT lo_from_bytea(0, $1) AS oid', [bytes]))[0].oid

async function upload(db: Database, source: Iterable<unknown> | AsyncIterable<unknown>) {
  const writer = writeLargeObject(db)
  await pipeline(Readable.from(source), writer)
  return writer.oid!
}

async function* failing() {
  yield* [BYTES, BYTES, BYTES]
  throw new Error('the upload broke')
}

const SCOPES: Record<string, <T>(db: Database, fn: () => T) => Promise<Awaited<T>>> = {
  'a session': (db, fn) => db.run(fn),
  'a session with settings': (db, fn) => db.run(fn, { settings: { bytea_output: 'escape' } }),
  'a transaction': transact,
}

for (const send of SEND_MODES) {
  test(`bytes come back as they were written (${send})`, async (t) => {
    const db = server.open(t, { send })
    const oid = await db.run(() => upload(db, [BYTES.subarray(0, 10), BYTES.subarray(10)]))
    assert.ok(BYTES.equals(await db.run(() => buffer(readLargeObject(db, oid)))))
  })
}

for (const [name, inScope] of Object.entries(SCOPES)) {
  test(`in ${name}, an object is copied, and an empty one is stored`, async (t) => {
    const db = server.open(t)
    const original = await make()
    const [copy, empty] = await inScope(db, async () => [
      await upload(db, readLargeObject(db, original)),
      await upload(db, []),
    ])
    const [row] = await server.admin('SELECT lo_get($1) AS copy, lo_get($2) AS empty', [copy, empty])
    assert.deepEqual([BYTES.equals(row.copy), row.empty.length], [true, 0])
  })

  test(`in ${name}, a failed upload leaves no object, and the work around it stands`, async (t) => {
    const db = server.open(t)
    await inScope(db, async () => {
      await assert.rejects(upload(db, failing()), /the upload broke/)
      await insert(db, 1)
    })
    await until(() => db.stats().inUse === 0)
    assert.deepEqual([await objects(), await stored()], [0, [1]])
  })

  test(`in ${name}, an overwrite during a read does not show`, async (t) => {
    const db = server.open(t)
    const bytes = Buffer.concat([BYTES, BYTES, BYTES])
    const oid = await make(bytes)
    const chunks: Buffer[] = []
    await inScope(db, async () => {
      for await (const chunk of readLargeObject(db, oid)) {
        if (chunks.push(chunk) === 1)
          await server.admin('SELECT lo_put($1, 0, $2)', [oid, Buffer.alloc(bytes.length)])
      }
    })
    assert.ok(bytes.equals(Buffer.concat(chunks)))
  })

  test(`in ${name}, a destroyed stream frees its connection`, async (t) => {
    const db = server.open(t, { max: 1 })
    const oid = await make(Buffer.concat([BYTES, BYTES, BYTES]))
    await inScope(db, async () => {
      for await (const _ of readLargeObject(db, oid)) break
      const writer = writeLargeObject(db)
      writer.write(BYTES)
      await once(writer.destroy(), 'close')
      assert.equal(writer.oid, undefined)
      await insert(db, 1)
    })
    assert.deepEqual([await objects(), await stored()], [1, [1]])
  })
}

test('a range has an inclusive end, and may lie past 2 GiB or past the end', async (t) => {
  const db = server.open(t)
  const oid = await make(Buffer.from('0123456789'))
  const far = 5 * 2 ** 30
  await server.admin(`SELECT lo_put($1, $2, 'far away')`, [oid, far])
  const read = (range: object) => db.run(() => text(readLargeObject(db, oid, range)))
  const ranges = [
    { start: 2, end: 4 },
    { end: 0 },
    { start: far },
    { start: far + 4, end: far + 99 },
    { start: 2 * far },
  ]
  assert.deepEqual(await Promise.all(ranges.map(read)), ['234', '0', 'far away', 'away', ''])
})

test('an object is undone with its transaction or its atomic', async (t) => {
  const db = server.open(t)
  const undone = () => upload(db, [BYTES]).then(() => Promise.reject(new Error('undo')))
  await rejection(transact(db, undone))
  await transact(db, () => rejection(db.runAtomic(undone)))
  assert.equal(await objects(), 0)
})

test('a transaction never stores half of an upload that it did not await', async (t) => {
  const db = server.open(t, {}, { leakTimeoutMillis: 100 })
  let failure: Promise<any>
  await transact(db, async () => {
    const writer = writeLargeObject(db)
    failure = rejection(finished(writer))
    await new Promise((resolve) => writer.write(BYTES, resolve))
  })
  assert.deepEqual([(await failure!).name, await objects()], ['ConnectionLeak', 0])
})

test('a stream is read from a later atomic, and refused once its scope has ended', async (t) => {
  const db = server.open(t)
  const oid = await make()
  const [reader, writer] = await transact(db, async () => {
    const early = readLargeObject(db, oid)
    assert.ok(BYTES.equals(await db.runAtomic(() => buffer(early))))

    const chunks = readLargeObject(db, oid)[Symbol.asyncIterator]()
    await rejection(db.runAtomic(() => chunks.next().then(() => Promise.reject(new Error('undo')))))
    await assert.rejects(chunks.next(), TransactionClosed)
    return [readLargeObject(db, oid), writeLargeObject(db)] as const
  })
  await assert.rejects(buffer(reader), TransactionClosed)
  await assert.rejects(pipeline([BYTES], writer), TransactionClosed)
})

test('a deadline ends an upload that waits for its source', async (t) => {
  const db = server.open(t)
  const source = new Readable({ read() {} })
  source.push(BYTES)
  let uploading: Promise<unknown>
  await rejection(db.run(() => (uploading = pipeline(source, writeLargeObject(db))), { timeoutMillis: 300 }))
  await assert.rejects(uploading!, DeadlineExceeded)
  await until(() => db.stats().inUse === 0)
  assert.equal(await objects(), 0)
})

test('an upload whose COMMIT gets no answer says so', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  proxy.fault({ action: 'cut', when: 'after', sql: 'COMMIT' })
  await assert.rejects(
    db.run(() => upload(db, [BYTES])),
    CommitOutcomeUnknown,
  )
})

test('a writer that is destroyed while its COMMIT is under way leaves no object', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const fault = proxy.fault({ action: 'stall', when: 'after', sql: 'COMMIT' })
  await db.run(async () => {
    const writer = writeLargeObject(db).end('bytes')
    await fault.fired
    const closed = once(writer.destroy(), 'close')
    proxy.resume()
    await closed
  })
  assert.equal(await objects(), 0)
})

test('a read in an atomic that is aborted does not fail the transaction', async (t) => {
  const proxy = await startProxy(t, server.config)
  const db = server.open(t, proxy.config)
  const oid = await make()
  await transact(db, async () => {
    const reader = readLargeObject(db, oid)
    const controller = new AbortController()
    const fault = proxy.fault({ action: 'stall', when: 'after', sql: 'loread' })
    const reading = rejection(db.runAtomic(() => buffer(reader), { signal: controller.signal }))
    await fault.fired
    controller.abort()
    await reading
    proxy.resume()
    await rejection(finished(reader))
    await insert(db, 1)
  })
  assert.deepEqual(await stored(), [1])
})

test('a sandbox undoes its objects', async (t) => {
  const db = server.open(t)
  const box = await sandbox(db)
  assert.equal(await db.run(async () => text(readLargeObject(db, await upload(db, ['boxed'])))), 'boxed')
  await box.rollback()
  assert.equal(await objects(), 0)
})

test('bad input names its cause', async (t) => {
  const db = server.open(t)
  for (const oid of [undefined, '1', 0, 1.5, 2 ** 32])
    assert.throws(() => readLargeObject(db, oid as any), /the oid must/)
  assert.throws(() => readLargeObject(db, 1, { start: -1 }), /"start"/)
  assert.throws(() => readLargeObject(db, 1, { start: 2, end: 1 }), /"end"/)
  assert.throws(() => readLargeObject(db, 1, { length: 1 } as any), /unknown option "length"/)
  assert.throws(() => (writeLargeObject as any)(db, { oid: 5 }), /takes no options/)
  assert.throws(() => writeLargeObject({} as any), /createDatabase/)
  await assert.rejects(
    db.run(() => buffer(readLargeObject(db, 1))),
    { code: '42704' },
  )
  await assert.rejects(upload(db, [BYTES]), NoSessionAvailable)
})
