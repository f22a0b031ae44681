import { isPromise } from '../errors.js'
import { nextTick } from '../timers.js'
import { isPgClient, protocolOf, type Client } from './pg-private.js'
import type { Statement } from './statement.js'

/** The plainest form that carries the statement, since a custom connection may know no other. */
function argumentsFor(client: Client, { text, values, encoded, config }: Statement): unknown[] {
  const sent = isPgClient(client) ? encoded : values
  if (!config) return sent ? [text, sent] : [text]
  const { name, rowMode, types, binary, rows, portal, queryMode, query_timeout } = config
  const options = { name, rowMode, types, binary, rows, portal, queryMode, query_timeout }
  if (Object.values(options).every((value) => value === undefined)) return sent ? [text, sent] : [text]
  return [{ text: config.text, values: sent, ...options }]
}

/** Sends one statement through the client's own `query`. `finished` is called once, and never synchronously. */
export function sendSingle(client: Client, statement: Statement, finished: (error?: unknown) => void): void {
  let state: 'calling' | 'waiting' | 'answered' = 'calling'
  const answer = (error: unknown, result?: unknown): void => {
    if (state === 'calling') return nextTick(answer, error, result)
    if (state === 'answered') return
    state = 'answered'
    if (!error && statement.answer !== 'error') statement.record('result', result)
    finished(error || undefined)
  }

  try {
    if (!statement.streamer) {
      const returned = client.query(...argumentsFor(client, statement), answer)
      if (isPromise(returned)) returned.then((result) => answer(undefined, result), answer)
    } else if (protocolOf(client)) {
      statement.streamer.submit(client, answer)
    } else {
      throw new TypeError(
        "COPY streams, describe() and Submittables need pg's JavaScript client, and this source has another",
      )
    }
  } catch (error) {
    answer(error)
  }
  state = 'waiting'
}
