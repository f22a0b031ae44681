import { Queue, type Place } from '../queue.js'
import { Heap } from './heap.js'

/** A session or a group, as it competes for connections. */
export class Contender {
  /** Its statements that are running. A connection that is being opened for it counts as one. */
  running = 0
  /** One for each queue that it waits in. An empty one is used again for another queue. */
  readonly entries: Entry<unknown>[] = []

  changeRunning(by: number): void {
    this.running += by
    for (const entry of this.entries) entry.heap?.reorder(entry)
  }
}

/** One contender's waiters in one queue. */
interface Entry<T> {
  readonly contender: Contender
  readonly waiters: Queue<T>
  /** The queue's heap. It is set exactly while there are waiters. */
  heap: Heap<Entry<T>> | undefined
  heapIndex: number
  /** Rises each time that it begins to wait or is served, so that equals are served in rotation. */
  rank: number
}

function precedes<T>(a: Entry<T>, b: Entry<T>): boolean {
  return (a.contender.running - b.contender.running || a.rank - b.rank) < 0
}

/** Gives the oldest waiter of the contender with the fewest statements running. Equals are served in rotation. */
export class FairQueue<T> {
  readonly #heap = new Heap<Entry<T>>(precedes)
  #lastRank = 0
  size = 0

  /** How many contenders have waiters. */
  get contenders(): number {
    return this.#heap.size
  }

  waitersOf(contender: Contender): number {
    return this.#entryIn(this.#heap, contender)?.waiters.size ?? 0
  }

  push(contender: Contender, waiter: T): Place<T> {
    this.size++
    return (this.#entryIn(this.#heap, contender) ?? this.#enter(contender)).waiters.push(waiter)
  }

  shift(): T | undefined {
    const entry = this.#heap.first
    if (!entry) return undefined
    const waiter = entry.waiters.shift()
    entry.rank = ++this.#lastRank
    this.#waiterLeft(entry)
    return waiter
  }

  remove(contender: Contender, place: Place<T>): void {
    const entry = this.#entryIn(this.#heap, contender)!
    entry.waiters.remove(place)
    this.#waiterLeft(entry)
  }

  #enter(contender: Contender): Entry<T> {
    let entry = this.#entryIn(undefined, contender)
    if (!entry) {
      entry = { contender, waiters: new Queue(), heap: undefined, heapIndex: 0, rank: 0 }
      contender.entries.push(entry as Entry<unknown>)
    }
    entry.heap = this.#heap
    entry.rank = ++this.#lastRank
    this.#heap.add(entry)
    return entry
  }

  #waiterLeft(entry: Entry<T>): void {
    this.size--
    if (entry.waiters.size > 0) return this.#heap.reorder(entry)
    this.#heap.remove(entry)
    entry.heap = undefined
  }

  #entryIn(heap: Heap<Entry<T>> | undefined, contender: Contender): Entry<T> | undefined {
    for (const entry of contender.entries as Entry<T>[]) if (entry.heap === heap) return entry
    return undefined
  }
}
