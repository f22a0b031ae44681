import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { Contender, FairQueue } from '../../src/pool/fair-queue.js'

test('under random use it serves as a sorted list would', () => {
  const action = fc.tuple(fc.constantFrom('push', 'push', 'shift', 'remove', 'start', 'finish'), fc.nat(11))
  const property = fc.property(fc.array(action, { maxLength: 300, size: 'max' }), (actions) => {
    const queue = new FairQueue<number>()
    const all = Array.from({ length: 12 }, () => ({
      contender: new Contender(),
      places: [] as any[],
      turn: 0,
    }))
    actions.forEach(([kind, index], step) => {
      const one = all[index]
      if (kind === 'push') {
        if (one.places.length === 0) one.turn = step
        one.places.push(queue.push(one.contender, step))
      } else if (kind === 'shift') {
        const [best] = all
          .filter(({ places }) => places.length > 0)
          .sort((a, b) => a.contender.running - b.contender.running || a.turn - b.turn)
        assert.equal(queue.shift(), best?.places.shift().item)
        if (best) best.turn = step
      } else if (kind === 'remove' && one.places.length > 0) {
        queue.remove(one.contender, one.places.splice(step % one.places.length, 1)[0])
      } else if (kind === 'start' || one.contender.running > 0) {
        one.contender.changeRunning(kind === 'start' ? 1 : -1)
      }
      assert.equal(queue.size, all.flatMap(({ places }) => places).length)
    })
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
