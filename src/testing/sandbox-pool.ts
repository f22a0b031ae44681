import { AcquireTimeout, TransactionClosed } from '../errors.js'
import type { Connection } from '../wire/connection.js'
import type { ConnectionRequest, Lender } from '../pool/request.js'
import { nextTick, startTimer } from '../timers.js'
import type { Lease } from '../session/lease.js'
import { SandboxConnection, type Shared } from './sandbox-connection.js'
import { RELEASE } from './sandbox-sql.js'

interface Waiter {
  readonly connection: SandboxConnection
  readonly finish: (error?: { reason: unknown }) => void
}

function closed(): TransactionClosed {
  return new TransactionClosed(
    'The sandbox was rolled back before this work ran. Await all of it in the test.',
  )
}

/** Lends any number of stand-ins for one real connection, and lets their transactions onto it one at a time. */
export class SandboxPool implements Lender, Shared {
  readonly real: Connection
  readonly #timeoutMillis: number
  readonly #commitText: string
  /** Those with a savepoint open, outermost first. Only the last may send. */
  #open: SandboxConnection[] = []
  #waiting: Waiter[] = []
  #sending: SandboxConnection | undefined
  #state: 'open' | 'closed' = 'open'
  #whenIdle: (() => void) | undefined

  constructor(real: Connection, commitText: string, timeoutMillis: number) {
    this.real = real
    this.#commitText = commitText
    this.#timeoutMillis = timeoutMillis
  }

  request(request: ConnectionRequest): void {
    nextTick(() => {
      if (this.#state === 'closed') request.refused(closed())
      else if (request.stageInPool !== 'over') request.granted(new SandboxConnection(this, request as Lease))
    })
  }

  giveBack(request: ConnectionRequest, meanwhile: () => void): void {
    request.stageInPool = 'over'
    meanwhile()
  }

  describe(): string {
    const connections = new Set(this.#sending ? [...this.#open, this.#sending] : this.#open)
    const holders = [...connections].map(({ lease }) => lease.describe()).join('; ') || 'nobody'
    return `The sandbox runs one transaction at a time. Held by: ${holders}.`
  }

  enter(connection: SandboxConnection, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      const abort = (): void => waiter.finish({ reason: signal!.reason })
      const expire = (): void => {
        const waited = `"${connection.lease.session.name}" waited ${this.#timeoutMillis} ms for the sandbox's connection.`
        const reason = new AcquireTimeout(`${waited} ${this.describe()}`)
        if (!connection.hasSavepoint) return waiter.finish({ reason })
        // This one must get its turn, or nobody else ever would. Those that run inside it make way.
        for (const inner of this.#open.slice(this.#open.indexOf(connection) + 1)) inner.destroy(reason)
        timer = startTimer(expire, this.#timeoutMillis)
      }
      let timer = startTimer(expire, this.#timeoutMillis)
      const waiter: Waiter = {
        connection,
        finish: (error) => {
          timer.clear()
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

  leave(connection: SandboxConnection): void {
    this.#sending = undefined
    this.#open = this.#open.filter((other) => other !== connection)
    if (connection.hasSavepoint) this.#open.push(connection)
    this.#serve()
  }

  /** Inside another's transaction, the checks and the settings are still that one's. */
  commitText(connection: SandboxConnection): string {
    return this.#open.some((other) => other !== connection) ? RELEASE : this.#commitText
  }

  /** Refuses all further work. Resolves once the real connection is free. */
  close(): Promise<void> {
    this.#state = 'closed'
    for (const connection of [...this.#open, this.#sending]) connection?.destroy(closed())
    return new Promise((resolve) => {
      this.#whenIdle = resolve
      this.#serve()
    })
  }

  #serve(): void {
    if (this.#state === 'closed') for (const waiter of this.#waiting) waiter.finish({ reason: closed() })
    if (this.#sending) return
    const next = this.#waiting.find(({ connection }) => this.#mayEnter(connection))
    this.#sending = next?.connection
    next?.finish()
    this.#whenIdle?.()
  }

  /**
   * A transaction may be waiting for work that it detached, or for the rows of its session's cursor. Those
   * run inside it. Everything else waits, since it would see uncommitted rows and be undone by a rollback.
   */
  #mayEnter(connection: SandboxConnection): boolean {
    const top = this.#open.at(-1)
    if (!top || top === connection) return true
    if (this.#open.includes(connection) || connection.lease.session !== top.lease.session) return false
    return connection.onlyFetches || connection.lease.holder.detachedFrom === top.lease.holder
  }
}
