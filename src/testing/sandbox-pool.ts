import { AcquireTimeout, TransactionClosed } from '../errors.js'
import type { Link } from '../wire/connection.js'
import type { Claim, Lending } from '../pool/pool.js'
import type { Lease } from '../session/lease.js'
import { SandboxLink, type Shared } from './sandbox-link.js'
import { RELEASE } from './sandbox-sql.js'

interface Waiter {
  readonly link: SandboxLink
  readonly finish: (error?: { reason: unknown }) => void
}

function closed(): TransactionClosed {
  return new TransactionClosed(
    'The sandbox was rolled back before this work ran. Await all of it in the test.',
  )
}

/** Lends any number of stand-ins for one real connection, and lets their transactions onto it one at a time. */
export class SandboxPool implements Lending, Shared {
  readonly real: Link
  readonly #timeoutMillis: number
  readonly #commitText: string
  /** Those with a savepoint open, outermost first. Only the last may send. */
  #open: SandboxLink[] = []
  #waiting: Waiter[] = []
  #sending: SandboxLink | undefined
  #state: 'open' | 'closed' = 'open'
  #whenIdle: (() => void) | undefined

  constructor(real: Link, commitText: string, timeoutMillis: number) {
    this.real = real
    this.#commitText = commitText
    this.#timeoutMillis = timeoutMillis
  }

  request(claim: Claim): void {
    const link = (claim.ticket = new SandboxLink(this, claim as Lease))
    process.nextTick(() => {
      if (this.#state === 'closed') claim.refused(closed())
      else if (claim.ticket === link) claim.granted(link)
    })
  }

  giveBack(claim: Claim, meanwhile: () => void): void {
    claim.ticket = undefined
    meanwhile()
  }

  describe(): string {
    const links = new Set(this.#sending ? [...this.#open, this.#sending] : this.#open)
    const holders = [...links].map(({ lease }) => lease.describe()).join('; ') || 'nobody'
    return `The sandbox runs one transaction at a time. Held by: ${holders}.`
  }

  enter(link: SandboxLink, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      const abort = (): void => waiter.finish({ reason: signal!.reason })
      const expire = (): void => {
        const waited = `"${link.lease.session.name}" waited ${this.#timeoutMillis} ms for the sandbox's connection.`
        const reason = new AcquireTimeout(`${waited} ${this.describe()}`)
        if (!link.hasSavepoint) return waiter.finish({ reason })
        // This one must get its turn, or nobody else ever would. Those that run inside it make way.
        for (const inner of this.#open.slice(this.#open.indexOf(link) + 1)) inner.destroy(reason)
        timer.refresh()
      }
      const timer = setTimeout(expire, this.#timeoutMillis)
      const waiter: Waiter = {
        link,
        finish: (error) => {
          clearTimeout(timer)
          signal?.removeEventListener('abort', abort)
          this.#waiting = this.#waiting.filter((other) => other !== waiter)
          if (error) reject(error.reason)
          else resolve()
        },
      }
      signal?.addEventListener('abort', abort)
      this.#waiting.push(waiter)
      this.#serve()
    })
  }

  leave(link: SandboxLink): void {
    this.#sending = undefined
    this.#open = this.#open.filter((other) => other !== link)
    if (link.hasSavepoint) this.#open.push(link)
    this.#serve()
  }

  /** Inside another's transaction, the checks and the settings are still that one's. */
  commitText(link: SandboxLink): string {
    return this.#open.some((other) => other !== link) ? RELEASE : this.#commitText
  }

  /** Refuses all further work. Resolves once the real connection is free. */
  close(): Promise<void> {
    this.#state = 'closed'
    for (const link of [...this.#open, this.#sending]) link?.destroy(closed())
    return new Promise((resolve) => {
      this.#whenIdle = resolve
      this.#serve()
    })
  }

  #serve(): void {
    if (this.#state === 'closed') for (const waiter of this.#waiting) waiter.finish({ reason: closed() })
    if (this.#sending) return
    const next = this.#waiting.find(({ link }) => this.#mayEnter(link))
    this.#sending = next?.link
    next?.finish()
    this.#whenIdle?.()
  }

  /**
   * A transaction may be waiting for work that it detached, or for the rows of its session's cursor. Those
   * run inside it. Everything else waits, since it would see uncommitted rows and be undone by a rollback.
   */
  #mayEnter(link: SandboxLink): boolean {
    const top = this.#open.at(-1)
    if (!top || top === link) return true
    if (this.#open.includes(link) || link.lease.session !== top.lease.session) return false
    return link.onlyFetches || link.lease.beside === top.lease.borrower
  }
}
