import assert from 'node:assert/strict'
import { EventEmitter } from 'node:events'
import { test } from 'node:test'
import { createDatabase } from 'pg-ambient'
import { scopeListeners } from '../../src/middleware/node/listeners.js'

for (const add of ['on', 'addListener', 'prependListener', 'once', 'prependOnceListener']) {
  test(`${add} keeps an emitter's contract`, async () => {
    const run = (emitter: EventEmitter) => {
      const log: unknown[] = []
      function listener(this: unknown, ...args: unknown[]) {
        log.push([this === emitter, args])
      }
      emitter.on('event', () => log.push('earlier'))
      log.push(emitter[add]('event', listener) === emitter, emitter.listeners('event').indexOf(listener))
      emitter.emit('event', 1, 2)
      emitter.emit('event', 3)
      emitter.off('event', listener)[add]('event', listener).off('event', listener).emit('event', 4)
      assert.throws(() => emitter[add]('event', 'no function'), { code: 'ERR_INVALID_ARG_TYPE' })
      return [...log, emitter.listenerCount('event')]
    }
    const db = createDatabase(() => assert.fail('needs no connection'))
    const scoped = new EventEmitter()
    scopeListeners(scoped)
    assert.deepEqual(await db.run(() => run(scoped)), run(new EventEmitter()))
    await db.end()
  })
}
