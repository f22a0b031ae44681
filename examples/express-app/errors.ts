import type { ErrorRequestHandler, Response } from 'express'
import { AmbientError, CommitOutcomeUnknown } from 'pg-ambient'

/** The request is at fault, and the message tells the client why. */
export class Refusal extends Error {
  readonly status: number

  constructor(status: number, reason: string) {
    super(reason)
    this.status = status
  }
}

export const answerError: ErrorRequestHandler = (error: Error & { status?: number }, req, res, _next) => {
  // Express and its body parser mark the client's faults with a status too.
  const { status = 500 } = error
  const inDoubt = error instanceof CommitOutcomeUnknown && req.method === 'POST'
  const clientLeft = req.socket.destroyed && !res.errored
  if (status >= 500 && !clientLeft) console.error(`${req.method} ${req.path} failed: ${describe(error)}`)

  if (res.headersSent) res.destroy()
  else if (inDoubt) res.status(502).json(unknownOutcome(res))
  else if (status < 500) res.status(status).json({ error: reasonFor(error) })
  else if (status === 503) res.status(503).json({ error: 'The bank is busy or closing. Try again shortly.' })
  else if (status === 504) res.status(504).json({ error: 'The request took too long and was stopped.' })
  else res.status(500).json({ error: 'The request failed.' })
}

/** Not a refusal: a client that took it for one, and paid again under a new key, might pay twice. */
function unknownOutcome(res: Response): object {
  const key = res.get('Idempotency-Key')
  const advice = key ? 'Send it again with the same Idempotency-Key.' : 'Check before you send it again.'
  return { outcome: 'unknown', error: `This may or may not have gone through. ${advice}`, key }
}

function reasonFor(error: Error): string {
  return error instanceof SyntaxError ? `The body is not valid JSON: ${error.message}` : error.message
}

/** One line for the log. */
export function describe(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(describe).join('; ')
  if (error instanceof AmbientError) return `${error.name}: ${error.message}`
  return error instanceof Error ? error.message : String(error)
}
