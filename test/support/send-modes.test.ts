import assert from 'node:assert/strict'
import { test } from 'node:test'
import { freshDatabase, SEND_MODES } from './database.js'
import { startProxy } from './proxy.js'

const server = await freshDatabase()

for (const send of SEND_MODES) {
  const batches = send === 'batch' || send === 'prepare'

  test(`the ${send} mode sends BEGIN ${batches ? 'with' : 'apart from'} the first statement`, async (t) => {
    const proxy = await startProxy(t, server.config)
    const db = server.open(t, { ...proxy.config, send })
    const { rows } = await db.run(() => db.runTransaction(() => db.query('SELECT $1::int AS n', [1])))
    assert.deepEqual(rows, [{ n: 1 }])
    assert.deepEqual(proxy.statements, ['BEGIN', 'SELECT $1::int AS n', 'COMMIT'])
    assert.equal(proxy.roundTrips, batches ? 2 : 3)
  })
}
