import { createHash, randomBytes } from 'node:crypto'
import type pg from 'pg'
import type { Statement } from './statement.js'

export const PREPARED_PER_CONNECTION = 256

/**
 * The server infers parameter types when it parses a statement, and keeps them when a column changes type.
 * It does not tell us, so statements are parsed again at this age.
 */
const MAX_AGE_MILLIS = 60_000

export interface Prepared {
  readonly key: string
  readonly name: string
  /** Known once the server has run it. Until then it must be parsed and described. */
  fields: pg.FieldDef[] | undefined
  parsedAt: number
  lastUsed: number
}

/** The statements that `prepare: true` keeps on one connection. The least recently used one goes first. */
export class PreparedCache {
  readonly #byKey = new Map<string, Prepared>()
  /**
   * Behind a pooler, another client could prepare the same text after its table changed. Names of our
   * own mean that we never read its rows with our remembered columns.
   */
  readonly #owner = randomBytes(4).toString('hex')
  #uses = 0
  #evicted: string[] = []

  use({ text, parsedUnder }: Statement, now: number): Prepared {
    const key = parsedUnder === '' ? text : `${parsedUnder}\0${text}`
    let prepared = this.#byKey.get(key)
    if (!prepared) {
      if (this.#byKey.size === PREPARED_PER_CONNECTION) this.#evictOldest()
      const digest = createHash('sha256').update(key).digest('hex').slice(0, 32)
      prepared = { key, name: `pga_${digest}_${this.#owner}`, fields: undefined, parsedAt: now, lastUsed: 0 }
      this.#byKey.set(key, prepared)
    } else if (now - prepared.parsedAt > MAX_AGE_MILLIS) {
      prepared.fields = undefined
      prepared.parsedAt = now
    }
    prepared.lastUsed = ++this.#uses
    return prepared
  }

  evict(key: string): void {
    const prepared = this.#byKey.get(key)
    if (!prepared) return
    this.#byKey.delete(key)
    this.#evicted.push(prepared.name)
  }

  clear(): void {
    for (const key of this.#byKey.keys()) this.evict(key)
  }

  /** The names to close on the server. Send them first in a batch, where no error can skip them. */
  takeEvicted(): readonly string[] {
    const names = this.#evicted
    if (names.length > 0) this.#evicted = []
    return names
  }

  #evictOldest(): void {
    let oldest = ''
    let lastUsed = Infinity
    for (const [key, prepared] of this.#byKey) {
      if (prepared.lastUsed < lastUsed) [oldest, lastUsed] = [key, prepared.lastUsed]
    }
    this.evict(oldest)
  }
}
