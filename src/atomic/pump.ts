/** The block that has the turn on a transaction's connection. */
export interface Stepper {
  /** Does the one next thing that it can: sends statements, starts a child, commits or rolls back. */
  step(): void
}

/**
 * Moves a transaction along. Whatever may let it go on calls `wake`: new work, a granted connection, an
 * answer from the server or a block that has ended. The innermost block that is running then takes a step,
 * unless the server is still answering the last one.
 *
 * A step often wakes the pump itself, as when one of many sibling atomics ends and the next starts. So the
 * pump runs a loop, since recursion would overflow the stack.
 */
export class Pump {
  /** The innermost block that is running. */
  current: Stepper | undefined
  /** Set while the server is answering. */
  paused = false
  #state: 'resting' | 'stepping' | 'stepping, with more to do' = 'resting'

  wake(): void {
    const stepping = this.#state !== 'resting'
    this.#state = 'stepping, with more to do'
    if (stepping) return
    try {
      while (this.#state === 'stepping, with more to do') {
        this.#state = 'stepping'
        if (!this.paused) this.current?.step()
      }
    } finally {
      this.#state = 'resting'
    }
  }
}
