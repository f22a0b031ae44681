import { createHash } from 'node:crypto'
import { Agent, request } from 'node:http'

/**
 * What a client was told of a transfer. It is `refused` by any answer that is neither a success nor says
 * that the outcome is unknown, so a 500 counts as a promise that nothing was stored.
 */
export type Verdict = 'acknowledged' | 'refused' | 'unknown'

export interface Sent {
  from: number
  to: number
  cents: number
  verdict: Verdict
}

export interface Traffic {
  /** How many sendings of transfers had each ending. */
  endings: Record<string, number>
  /** Transfers that got a 502 and, when sent again, turned out to have been made, or not. */
  inDoubt: { made: number; notMade: number }
  downloadsAbandoned: number
}

/** A `'stale socket'` is a kept-alive one that the server closed just as it was used again. */
type Ending = number | 'hung up' | 'stale socket' | 'no answer'

const ACCOUNTS = 6
const SILENCE_MILLIS = 60_000

/** Numbers in [0, 1) that depend on nothing but the seed and the transfer. */
function diceFor(seed: number, number: number): () => number {
  const bytes = createHash('sha512').update(`${seed} ${number}`).digest()
  let used = 0
  return () => bytes.readUInt32BE(4 * used++) / 2 ** 32
}

function verdictOf(ending: Ending): Verdict {
  if (typeof ending === 'string' || ending === 502) return 'unknown'
  return ending < 300 ? 'acknowledged' : 'refused'
}

/** The bank's customers, who remember what they were told. */
export class Clients {
  readonly traffic: Traffic = {
    endings: {},
    inDoubt: { made: 0, notMade: 0 },
    downloadsAbandoned: 0,
  }
  /** By idempotency key: the transfers that have not been entered in the ledger. */
  readonly sent = new Map<string, Sent>()
  readonly #agent = new Agent({ keepAlive: true })
  readonly #url: string
  readonly #seed: number

  constructor(url: string, seed: number) {
    this.#url = url
    this.#seed = seed
  }

  /** Sends one transfer, and now and then starts a download beside it. Gives the last sending's ending. */
  async transfer(number: number): Promise<Ending> {
    const roll = diceFor(this.#seed, number)
    const below = (limit: number): number => Math.floor(roll() * limit)
    const from = 1 + below(ACCOUNTS)
    const to = roll() < 0.02 ? 999 : 1 + ((from + below(ACCOUNTS - 1)) % ACCOUNTS)
    const cents = roll() < 0.03 ? 1e9 : 1 + below(10_000)
    const promo = ['WELCOME', 'EXPIRED'][below(10)]
    const key = `soak-${number}`
    const send = async (hangUpMillis?: number): Promise<Ending> => {
      const body = JSON.stringify({ from, to, cents, promo })
      const ending = await this.#request('/transfers', hangUpMillis, { key, body })
      this.traffic.endings[ending] = (this.traffic.endings[ending] ?? 0) + 1
      return ending
    }

    const first = await send(roll() < 0.04 ? below(40) : undefined)
    let last = first
    let verdict = verdictOf(first)
    if (first === 502 || (verdict === 'unknown' && roll() < 0.5)) {
      last = await send()
      // A refusal settles nothing: the first sending may be stored, or still be running.
      if (verdictOf(last) === 'acknowledged') verdict = 'acknowledged'
      if (first === 502 && last === 200) this.traffic.inDoubt.made++
      if (first === 502 && last === 201) this.traffic.inDoubt.notMade++
    }
    this.sent.set(key, { from, to, cents, verdict })

    if (roll() < 0.01) {
      const path = roll() < 0.5 ? '/report?days=12' : `/accounts/${from}/statement.csv`
      if ((await this.#request(path, below(150))) === 'hung up') this.traffic.downloadsAbandoned++
    }
    return last
  }

  /** Reads a report to its end. In a crowd, the fair queue seldom lets one reach its cap. */
  async report(): Promise<void> {
    const ending = await this.#request('/report?days=20', undefined)
    if (ending !== 200) throw new Error(`A report on a healthy server ended in: ${ending}`)
  }

  /** Closes the keep-alive sockets. Later transfers open new ones. */
  disconnect(): void {
    this.#agent.destroy()
  }

  #request(
    path: string,
    hangUpMillis: number | undefined,
    post?: { key: string; body: string },
  ): Promise<Ending> {
    return new Promise((resolve) => {
      const headers = post && { 'Content-Type': 'application/json', 'Idempotency-Key': post.key }
      const sent = request(this.#url + path, { agent: this.#agent, method: post ? 'POST' : 'GET', headers })
      const end = (ending: Ending): void => {
        clearTimeout(timer)
        resolve(ending)
        if (typeof ending === 'string') sent.destroy()
      }
      sent.on('error', () => end(sent.reusedSocket ? 'stale socket' : 'no answer'))
      sent.on('response', (response) => {
        response.on('error', () => end('no answer')).on('end', () => end(response.statusCode!))
        response.resume()
      })
      const givingUp = hangUpMillis === undefined ? 'no answer' : 'hung up'
      const timer = setTimeout(end, hangUpMillis ?? SILENCE_MILLIS, givingUp)
      sent.end(post?.body)
    })
  }
}
