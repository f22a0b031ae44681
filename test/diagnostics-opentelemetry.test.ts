// Runs in a process of its own, since it registers a global tracer.
import assert from 'node:assert/strict'
import { createRequire } from 'node:module'
import { beforeEach, test } from 'node:test'
import { compileFunction } from 'node:vm'
import { SpanStatusCode, trace } from '@opentelemetry/api'
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node'
import { transform } from 'esbuild'
import { samplesOf } from './docs/markdown.js'
import { freshDatabase } from './support/database.js'

const server = await freshDatabase()
const exporter = new InMemorySpanExporter()
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
provider.register()
beforeEach(() => exporter.reset())

const recipe = samplesOf('docs/observability.md').find(({ code }) => code.includes('@opentelemetry/api'))!
const { code: compiled } = await transform(recipe.code, { loader: 'ts', format: 'cjs' })
compileFunction(compiled, ['require', 'exports'])(createRequire(import.meta.url), {})

const inSpan = (name, fn) =>
  trace.getTracer('app').startActiveSpan(name, (span) => fn().finally(() => span.end()))

/** Each span as the path from its root. */
async function paths() {
  await provider.forceFlush()
  const spans = exporter.getFinishedSpans()
  const byId = new Map(spans.map((span) => [span.spanContext().spanId, span]))
  const pathOf = (span) => {
    const name = span.attributes['db.query.text'] ?? span.name
    const parent = span.parentSpanContext && byId.get(span.parentSpanContext.spanId)!
    return parent ? `${pathOf(parent)} > ${name}` : name
  }
  return spans.map(pathOf).sort()
}

test("concurrent requests' spans nest under their own, on a pool of one", async (t) => {
  const db = server.open(t, { max: 1 })
  const ids = [1, 2, 3]
  const handle = async (id) => {
    await db.runTransaction(async () => {
      await db.query(`SELECT ${id}`)
      await db.runAtomic(() => db.runAtomic(() => db.query(`SELECT ${id}0`)))
    })
    await db.pool.query(`SELECT ${id}00`)
  }
  await Promise.all(ids.map((id) => inSpan(`request ${id}`, () => db.run(() => handle(id)))))
  const expected = (id) =>
    [
      '',
      ' > db.session',
      ' > db.session > db.transaction',
      ' > db.session > db.transaction > db.wait',
      ` > db.session > db.transaction > SELECT ${id}`,
      ' > db.session > db.transaction > db.atomic',
      ' > db.session > db.transaction > db.atomic > db.atomic',
      ` > db.session > db.transaction > db.atomic > db.atomic > SELECT ${id}0`,
      ` > db.session > SELECT ${id}00`,
      ` > db.session > SELECT ${id}00 > db.wait`,
    ].map((path) => `request ${id}${path}`)
  assert.deepEqual(await paths(), ids.flatMap(expected).sort())
})

test("work goes under the application's own span inside a session, also after queuing", async (t) => {
  const db = server.open(t)
  const step = (n) => inSpan(`step ${n}`, () => db.runAtomic(() => db.query(`SELECT ${n}`)))
  const transfer = db.transaction(() => Promise.all([step(1), step(2), db.query('SELECT 3')]))
  await inSpan('request', () => db.run(() => inSpan('service', transfer)))
  assert.deepEqual(
    (await paths()).filter((path) => path.includes('SELECT')),
    [
      'request > service > db.transaction > SELECT 3',
      'request > service > step 1 > db.atomic > SELECT 1',
      'request > service > step 2 > db.atomic > SELECT 2',
    ],
  )
})

test('a failure marks its spans with the code, and no value', async (t) => {
  const db = server.open(t)
  await assert.rejects(db.run(db.transaction(() => db.query('SELECT $1::int', ['hidden']))))
  assert.equal((await paths())[0], 'db.session')
  const spans = exporter.getFinishedSpans()
  assert.deepEqual(
    spans
      .filter(({ status }) => status.code === SpanStatusCode.ERROR)
      .map(({ name, attributes }) => [name, attributes['error.type'], attributes['pg_ambient.outcome']]),
    [
      ['db.statement', '22P02', undefined],
      ['db.transaction', '22P02', 'rolled back'],
    ],
  )
  assert.doesNotMatch(
    JSON.stringify(spans.map((span) => [span.attributes, span.status, span.events])),
    /hidden/,
  )
})
