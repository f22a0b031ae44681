import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Database } from 'pg-ambient'
import { deferred } from '../../support/wait.js'
import type { Connect, Exchange, Framework } from '../adapter.js'
import { fromNowhere } from '../foreign.js'
import type { Notes } from '../notes.js'
import { numberFromEnvironment, type Random, randomFrom } from '../random.js'
import { manualTimeout, TIMEOUTS } from './outcomes.js'

/** For each framework. */
const RUNS = numberFromEnvironment('HTTP_MODEL_RUNS', 80)
const SEED = numberFromEnvironment('HTTP_MODEL_SEED', 1)
const CLIENTS = 4

/** One request. Its handler takes the steps in order, and those that upset it do not make it stop. */
interface Run {
  id: number
  steps: string[]
  /** Settles when the handler has taken its last step, or failed at one. */
  handled: ReturnType<typeof deferred<void>>
  /** The ways in which others can upset it. */
  upsets: Record<string, () => void>
}

/** Steps that leave a request's success in no doubt. */
const HARMLESS = /^(insert|turn|answer)/
/** Steps after which nothing may be stored, if they come before the answer. */
const FATAL = /^(throw|report|doom|swallow|refuse|abort)/

function randomSteps(random: Random, framework: Framework): string[] {
  const onNode = !framework.lacksNodeResponse
  const steps: string[] = Array.from({ length: 2 + random.below(3) }, () =>
    random.pick(['insert', 'insert', 'turn']),
  )
  const answers = ['answer', 'answer from nowhere', 'answer with a redirect', 'refuse']
  steps.push(random.pick(onNode ? [...answers, 'answer in pieces', 'answer in turns'] : answers))
  const troubles = ['throw', 'doom', 'swallow', 'abort', 'leave', 'turn']
  if (onNode) troubles.push('report', ...Object.keys(TIMEOUTS).map((kind) => `timeout that ${kind}`))
  for (let left = random.below(3); left > 0; left--) {
    const trouble = random.pick(troubles)
    // A statement after the answer would race COMMIT for its place.
    const last = steps.findIndex((step) => /^(answer|refuse)/.test(step))
    steps.splice(random.below(/doom|swallow/.test(trouble) ? last + 1 : steps.length + 1), 0, trouble)
  }
  return steps
}

async function take(step: string, row: string, run: Run, x: Exchange, db: Database, { write }: Notes) {
  const answer = (status: number) => (x.status(status), x.send('made'))
  if (step === 'insert') await write(db, row)
  else if (step === 'turn') await nextTurn()
  else if (step === 'doom') await db.query('INSERT INTO notes VALUES ($1), ($1)', [row])
  else if (step === 'swallow') await db.query('SELECT 1/0').catch(() => {})
  else if (step === 'report' && x.report) x.report(new Error('reported'))
  else if (step === 'throw' || step === 'report') throw new Error('thrown')
  else if (step === 'refuse') answer(422)
  else if (step === 'answer') answer(201)
  else if (step === 'answer with a redirect') x.redirect('/made')
  else if (step === 'answer from nowhere') {
    await new Promise<void>((resolve) =>
      fromNowhere(() => resolve(Promise.resolve().then(() => answer(201)))),
    )
  } else if (step.startsWith('answer in')) {
    const res = x.raw()
    res.statusCode = 201
    res.write('ma')
    if (step === 'answer in turns') await nextTurn().then(() => nextTurn())
    res.end('de')
  } else if (step.startsWith('timeout')) {
    // A timer fires while the handler is waiting for something.
    setImmediate(run.upsets[step]!)
    await nextTurn()
  } else run.upsets[step]!()
}

/** What the promise of `transactional` allows for these steps. Returns what was broken, if anything. */
function verdict({ steps }: Run, isSuccess: boolean, stored: number) {
  const all = steps.filter((step) => step === 'insert').length
  const beforeAnswer = steps.slice(0, steps.findIndex((step) => /^(answer|refuse)/.test(step)) + 1)
  if (isSuccess && stored !== all) return 'a complete success, but not all rows are stored'
  if (stored !== all && stored !== 0) return 'only some rows are stored'
  if (beforeAnswer.some((step) => FATAL.test(step)) && (isSuccess || stored > 0))
    return 'a failed request succeeded'
  if (steps.every((step) => HARMLESS.test(step)) && !isSuccess) return 'a sound request failed'
}

/** Orders a handler's steps, errors, timeouts, others' answers, a failed COMMIT and a disconnect at random. */
export function modelSuite(framework: Framework, notes: Notes) {
  test(`on ${framework.name}, a complete success stores all rows, and anything else all or none`, async (t) => {
    const db = notes.server.open(t, { max: CLIENTS })
    const random = randomFrom(SEED, framework.name)
    const runs = Array.from({ length: RUNS }, (_, id): Run => {
      return { id, steps: randomSteps(random, framework), handled: deferred(), upsets: {} }
    })
    const runOf = ({ headers }: any) => runs[Number(headers.run)]!

    /** Half of the requests get their timeouts before the session, and half after it. */
    const timeouts = (half: number): Connect[] =>
      Object.entries(framework.lacksNodeResponse ? {} : TIMEOUTS).map(
        ([kind, expire]) =>
          (req, res, next) => {
            const run = runOf(req)
            if (run.id % 2 !== half) return next()
            const timeout = manualTimeout(expire)
            run.upsets[`timeout that ${kind}`] = () => timeout.fire()
            timeout.middleware(req, res, next)
          },
      )

    const app = await framework.serve(t, {
      db,
      first: timeouts(0),
      before: timeouts(1),
      transaction(request) {
        const controller = new AbortController()
        runOf(request).upsets.abort = () => controller.abort()
        return { signal: controller.signal }
      },
      async handler(x) {
        const run = runOf(x.req)
        try {
          for (const [index, step] of run.steps.entries())
            await take(step, `${run.id}/${index}`, run, x, db, notes)
        } finally {
          run.handled.resolve()
        }
      },
      async onError(_error, x) {
        const { id } = runOf(x.req)
        for (let turns = id % 3; turns > 0; turns--) await nextTurn()
        if (x.res?.headersSent) return
        if (id % 4 === 0) x.redirect('/sorry')
        else x.send('sorry')
      },
    })

    const successes = new Set<Run>()
    const waiting = [...runs]
    async function client() {
      for (let run; (run = waiting.shift());) {
        const call = app.start({ headers: { run: run.id }, timeout: 20_000 })
        run.upsets.leave = call.leave
        const hung = new Promise<never>((_, reject) => {
          const steps = run.steps.join(', ')
          call.request.on('timeout', () =>
            reject(new Error(`HTTP_MODEL_SEED=${SEED}: no answer after: ${steps}`)),
          )
        })
        const { status, complete, headers } = await Promise.race([call.reply, hung])
        // The error handlers and the timeouts redirect too, but to another place.
        if (complete && status < 400 && headers.location !== '/sorry') successes.add(run)
        await run.handled.promise
      }
    }
    await Promise.all(Array.from({ length: CLIENTS }, client))
    await notes.idle(db)

    const rows = await notes.stored()
    const broken = runs.flatMap((run) => {
      const stored = rows.filter((row) => row.startsWith(`${run.id}/`)).length
      const fault = verdict(run, successes.has(run), stored)
      return fault ? `run ${run.id}: ${fault}: ${run.steps.join(', ')}` : []
    })
    assert.equal(broken.length, 0, [`HTTP_MODEL_SEED=${SEED}`, ...broken.slice(0, 8)].join('\n'))
  })
}
