/** An item's place in a queue. Keep it to leave from the middle. */
export interface Place<T> {
  readonly item: T
  previous: Place<T> | undefined
  next: Place<T> | undefined
  queued: boolean
}

/** First in, first out, with every operation in constant time. */
export class Queue<T> {
  #head: Place<T> | undefined
  #tail: Place<T> | undefined
  size = 0

  get first(): T | undefined {
    return this.#head?.item
  }

  get last(): T | undefined {
    return this.#tail?.item
  }

  push(item: T): Place<T> {
    const place: Place<T> = { item, previous: this.#tail, next: undefined, queued: true }
    if (this.#tail) this.#tail.next = place
    else this.#head = place
    this.#tail = place
    this.size++
    return place
  }

  unshift(item: T): void {
    const place: Place<T> = { item, previous: undefined, next: this.#head, queued: true }
    if (this.#head) this.#head.previous = place
    else this.#tail = place
    this.#head = place
    this.size++
  }

  shift(): T | undefined {
    const place = this.#head
    this.remove(place)
    return place?.item
  }

  /** Does nothing for a place that has already been left. */
  remove(place: Place<T> | undefined): void {
    if (!place?.queued) return
    if (place.previous) place.previous.next = place.next
    else this.#head = place.next
    if (place.next) place.next.previous = place.previous
    else this.#tail = place.previous
    place.previous = place.next = undefined
    place.queued = false
    this.size--
  }

  /** The first items, up to the first that fails the test. They stay in the queue. */
  leading(test: (item: T) => boolean): T[] {
    const items: T[] = []
    for (let place = this.#head; place && test(place.item); place = place.next) items.push(place.item)
    return items
  }

  /** A copy, so the queue may change while the caller walks it. */
  toArray(): T[] {
    return this.leading(() => true)
  }
}
