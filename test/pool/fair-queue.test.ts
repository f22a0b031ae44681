import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { Claimant, FairQueue } from '../../src/pool/fair-queue.js'

test('under random use it serves as a sorted list would', () => {
  const action = fc.tuple(fc.constantFrom('push', 'push', 'shift', 'remove', 'start', 'finish'), fc.nat(11))
  const property = fc.property(fc.array(action, { maxLength: 300, size: 'max' }), (actions) => {
    const queue = new FairQueue<number>()
    const all = Array.from({ length: 12 }, () => ({ claimant: new Claimant(), places: [] as any[], turn: 0 }))
    actions.forEach(([kind, index], step) => {
      const one = all[index]
      if (kind === 'push') {
        if (one.places.length === 0) one.turn = step
        one.places.push(queue.push(one.claimant, step))
      } else if (kind === 'shift') {
        const [best] = all
          .filter(({ places }) => places.length > 0)
          .sort((a, b) => a.claimant.running - b.claimant.running || a.turn - b.turn)
        assert.equal(queue.shift(), best?.places.shift().item)
        if (best) best.turn = step
      } else if (kind === 'remove' && one.places.length > 0) {
        queue.remove(one.claimant, one.places.splice(step % one.places.length, 1)[0])
      } else if (kind === 'start' || one.claimant.running > 0) {
        one.claimant.changeRunning(kind === 'start' ? 1 : -1)
      }
      assert.equal(queue.size, all.flatMap(({ places }) => places).length)
    })
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
