import { Queue, type Place } from '../queue.js'

/** Whoever competes for connections: a session. */
export class Claimant {
  /** Its statements that are running. A connection that is on its way counts as one. */
  running = 0
  /** One for each pool that it has waited on. */
  readonly seats: Seat<unknown>[] = []

  changeRunning(by: number): void {
    this.running += by
    for (const seat of this.seats) if (seat.index !== ABSENT) seat.queue.reorder(seat)
  }
}

/** One claimant's waiters in one queue. It is in the heap exactly while it has any. */
interface Seat<T> {
  readonly queue: FairQueue<T>
  readonly claimant: Claimant
  readonly waiters: Queue<T>
  /** When it began to wait or was last served, so that equals take turns. */
  turn: number
  index: number
}

const ABSENT = -1

function precedes(a: Seat<unknown>, b: Seat<unknown>): boolean {
  return (a.claimant.running - b.claimant.running || a.turn - b.turn) < 0
}

/**
 * Serves the claimant with the fewest statements running, and among equals the one that has waited
 * longest. Counting connections held instead would make a claimant that needs a second one lose to every
 * newcomer, and a few of those freeze the pool. A binary heap keeps each operation logarithmic.
 */
export class FairQueue<T> {
  readonly #heap: Seat<T>[] = []
  #turns = 0
  size = 0

  push(claimant: Claimant, waiter: T): Place<T> {
    const seat = this.#seatOf(claimant)
    if (seat.index === ABSENT) {
      seat.turn = ++this.#turns
      seat.index = this.#heap.push(seat) - 1
      this.reorder(seat)
    }
    this.size++
    return seat.waiters.push(waiter)
  }

  shift(): T | undefined {
    const seat = this.#heap[0]
    if (!seat) return undefined
    const waiter = seat.waiters.shift()
    seat.turn = ++this.#turns
    this.#left(seat)
    return waiter
  }

  remove(claimant: Claimant, place: Place<T>): void {
    const seat = this.#seatOf(claimant)
    seat.waiters.remove(place)
    this.#left(seat)
  }

  /** Moves a seat whose rank has changed to where it now belongs. */
  reorder(seat: Seat<T>): void {
    const heap = this.#heap
    let { index } = seat
    for (;;) {
      let other = (index - 1) >> 1
      if (index === 0 || !precedes(seat, heap[other]!)) {
        other = 2 * index + 1
        if (other + 1 < heap.length && precedes(heap[other + 1]!, heap[other]!)) other++
        if (other >= heap.length || !precedes(heap[other]!, seat)) break
      }
      this.#put(heap[other]!, index)
      this.#put(seat, (index = other))
    }
  }

  #left(seat: Seat<T>): void {
    this.size--
    if (seat.waiters.size > 0) return this.reorder(seat)
    const last = this.#heap.pop()!
    if (last !== seat) {
      this.#put(last, seat.index)
      this.reorder(last)
    }
    seat.index = ABSENT
  }

  #put(seat: Seat<T>, index: number): void {
    this.#heap[index] = seat
    seat.index = index
  }

  #seatOf(claimant: Claimant): Seat<T> {
    for (const seat of claimant.seats) if (seat.queue === this) return seat as Seat<T>
    const seat: Seat<T> = { queue: this, claimant, waiters: new Queue(), turn: 0, index: ABSENT }
    claimant.seats.push(seat)
    return seat
  }
}
