// Uses each part of the library that waits for a tick or a timer. It is copied into the project under test.
const assert = require('node:assert')
const { randomBytes } = require('node:crypto')
const { Readable } = require('node:stream')
const { pipeline } = require('node:stream/promises')

const HOUR = 3_600_000
const nameOf = (promise) => promise.then(String, (error) => error.name)

/** `advance(millis)` moves the fake clock, if there is one. */
module.exports = async function workload({ createDatabase, sql }, { sandbox }, advance) {
  const db = createDatabase({ connectionString: process.env.DATABASE_URL, max: 3 })
  const name = `marks_${randomBytes(6).toString('hex')}`
  const table = sql.identifier(name)
  const insert = (n) => db.query(sql`INSERT INTO ${table} VALUES (${n})`)
  const stored = async () => (await db.any(sql`TABLE ${table} ORDER BY n`)).map(({ n }) => n).join()
  const sleep = () => db.query('SELECT pg_sleep(600)')

  await db.run(async () => {
    await db.query(sql`CREATE TABLE ${table} (n int)`)
    await db.runTransaction(async () => {
      await Promise.all([insert(1), insert(2)])
      await nameOf(db.runAtomic(() => insert(0).then(assert.fail)))
      await nameOf(db.runAtomic(() => assert.fail()))
      // The library's own limits are not the test's to run out.
      advance?.(HOUR)
    })
    await Promise.all([3, 4, 5, 6].map(insert))
    assert.equal(await stored(), '1,2,3,4,5,6')

    let attempts = 0
    const conflict = `DO $$ BEGIN RAISE serialization_failure; END $$`
    await db.runTransaction(() => db.query(++attempts < 3 ? conflict : 'SELECT'), { retry: 3 })
    assert.equal(attempts, 3)

    await pipeline(Readable.from(['7\n', '8\n']), db.copyFrom(sql`COPY ${table} FROM STDIN`))
    let sum = 0
    for await (const { n } of db.cursor(sql`TABLE ${table}`, { batchSize: 3 })) sum += n
    assert.equal(sum, 36)

    let hear
    const heard = new Promise((resolve) => (hear = resolve))
    const listener = await db.listen(name, hear)
    await db.notify(name, 'hello')
    assert.equal(await heard, 'hello')
    await listener.stop()
  })

  const client = await db.pool.connect()
  advance?.(HOUR)
  await new Promise((resolve, reject) =>
    client.query('SELECT', (error) => (error ? reject(error) : resolve())),
  )
  client.release()

  assert.equal(await nameOf(db.run(sleep, { timeoutMillis: 30 })), 'DeadlineExceeded')
  if (advance) {
    const late = nameOf(db.run(() => db.runTransaction(sleep, { timeoutMillis: HOUR })))
    await db.run(() => db.query('SELECT'))
    advance(HOUR)
    assert.equal(await late, 'DeadlineExceeded')
  }

  const box = await sandbox(db)
  await db.run(() => db.runTransaction(() => insert(9)))
  await box.rollback()
  assert.equal(await db.run(stored), '1,2,3,4,5,6,7,8')
  await db.end()
}
