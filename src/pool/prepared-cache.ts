import { createHash, randomBytes } from 'node:crypto'
import type pg from 'pg'

export const PREPARED_PER_CONNECTION = 256

export interface Prepared {
  readonly name: string
  /** Known once the server has run it. Until then it must be parsed and described. */
  fields: pg.FieldDef[] | undefined
  lastUsed: number
}

/** The statements that `prepare: true` keeps on one connection. The least recently used one goes first. */
export class PreparedCache {
  readonly #byText = new Map<string, Prepared>()
  /**
   * Behind a pooler, another client could prepare the same text after its table changed. Names of our
   * own mean that we never read its rows with our remembered columns.
   */
  readonly #owner = randomBytes(4).toString('hex')
  #uses = 0
  #evicted: string[] = []

  use(text: string): Prepared {
    let prepared = this.#byText.get(text)
    if (!prepared) {
      if (this.#byText.size === PREPARED_PER_CONNECTION) this.#evictOldest()
      const digest = createHash('sha256').update(text).digest('hex').slice(0, 32)
      prepared = { name: `pga_${digest}_${this.#owner}`, fields: undefined, lastUsed: 0 }
      this.#byText.set(text, prepared)
    }
    prepared.lastUsed = ++this.#uses
    return prepared
  }

  evict(text: string): void {
    const prepared = this.#byText.get(text)
    if (!prepared) return
    this.#byText.delete(text)
    this.#evicted.push(prepared.name)
  }

  clear(): void {
    for (const text of this.#byText.keys()) this.evict(text)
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
    for (const [text, prepared] of this.#byText) {
      if (prepared.lastUsed < lastUsed) [oldest, lastUsed] = [text, prepared.lastUsed]
    }
    this.evict(oldest)
  }
}
