import { startWatchdog } from '../timers.js'
import { PATIENCE_MILLIS } from '../wire/connection.js'
import { sendSingle } from '../wire/single.js'
import type { Statement } from '../wire/statement.js'
import type { OpenSource } from './source.js'

export function unanswered(millis: number): Error {
  return new Error(`It gave no answer within ${Math.round(millis)} ms`)
}

/**
 * Asks the server a question on a connection of its own, since all of the pool's may be stuck. Within
 * `PATIENCE_MILLIS` the question has a result or an error. Resolves to whether the server was reached.
 */
export async function askAside(source: OpenSource, question: Statement): Promise<boolean> {
  let giveUp!: (error: Error) => void
  const overdue = new Promise<Error>((resolve) => (giveUp = resolve))
  const watchdog = startWatchdog(() => giveUp(unanswered(PATIENCE_MILLIS)), PATIENCE_MILLIS).unref()
  let reached = false
  const ask = async (): Promise<unknown> => {
    const aside = await source.openAside()
    reached = true
    const answered = new Promise((finished) => sendSingle(aside.connection, question, finished))
    const error = await Promise.race([answered, overdue])
    await aside.release(error as Error | undefined)
    return error
  }
  const error = await Promise.race([ask().catch((failure: unknown) => failure), overdue])
  watchdog.clear()
  if (question.answer === 'none') question.record('error', error)
  return reached
}
