import type { StoredTransfer } from './admin.js'
import type { Sent, Verdict } from './clients.js'

/**
 * What clients were told, set against what was stored, a round at a time. It keeps only totals, so a run's
 * memory does not grow with its length.
 */
export class Ledger {
  readonly told: Record<Verdict, number> = { acknowledged: 0, refused: 0, unknown: 0 }
  /** Stored transfers, by what their clients were told. */
  readonly stored: Record<Verdict | 'unsent', number> = { acknowledged: 0, refused: 0, unknown: 0, unsent: 0 }
  /** By how much the stored transfers change each account. */
  readonly movements = new Map<number, number>()

  /** `sent` is by idempotency key. */
  enter(sent: ReadonlyMap<string, Sent>, stored: StoredTransfer[]): void {
    for (const { verdict } of sent.values()) this.told[verdict]++
    for (const { key, from, to, cents } of stored) {
      const order = sent.get(key)
      this.stored[
        order?.from === from && order.to === to && order.cents === cents ? order.verdict : 'unsent'
      ]++
      this.#move(from, -cents)
      this.#move(to, cents)
    }
  }

  #move(account: number, cents: number): void {
    this.movements.set(account, (this.movements.get(account) ?? 0) + cents)
  }
}
