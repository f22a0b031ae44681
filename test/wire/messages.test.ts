import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { serialize } from 'pg-protocol'
import { messages } from '../../src/wire/messages.js'

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.tuple(fc.string({ maxLength: 3 }), fc.nat(20_000)).map(([piece, times]) => piece.repeat(times)),
)
const value = fc.oneof(
  text,
  fc.constant(null),
  text.map((bytes) => Buffer.from(bytes)),
)
const batch = fc.array(fc.tuple(fc.string({ maxLength: 20 }), text, fc.array(value), fc.boolean()), {
  maxLength: 4,
})

test("it writes the bytes that pg's serialiser does, and leaves earlier batches whole", () => {
  const property = fc.property(fc.array(batch, { maxLength: 4 }), (batches) => {
    const pairs = batches.map((statements) => {
      messages.query('left behind')
      messages.reset()
      const expected = statements.flatMap(([name, text, values, binary]) => {
        messages.closeStatement(name)
        messages.parse(name, text)
        messages.bind(name, values, binary)
        messages.describePortal()
        messages.execute()
        messages.query(text)
        return [
          serialize.close({ type: 'S', name }),
          serialize.parse({ name, text }),
          serialize.bind({ statement: name, values, binary }),
          serialize.describe({ type: 'P' }),
          serialize.execute(),
          serialize.query(text),
        ]
      })
      messages.sync()
      return [messages.take(), Buffer.concat([...expected, serialize.sync()])]
    })
    for (const [written, expected] of pairs) assert.ok(written.equals(expected))
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
