/** Keeps its items so that the one that `precedes` all others is first. Each operation is logarithmic. */
export class Heap<Item extends { heapIndex: number }> {
  readonly #items: Item[] = []
  readonly #precedes: (a: Item, b: Item) => boolean

  constructor(precedes: (a: Item, b: Item) => boolean) {
    this.#precedes = precedes
  }

  get size(): number {
    return this.#items.length
  }

  get first(): Item | undefined {
    return this.#items[0]
  }

  add(item: Item): void {
    item.heapIndex = this.#items.push(item) - 1
    this.reorder(item)
  }

  remove(item: Item): void {
    const last = this.#items.pop()!
    if (last === item) return
    this.#put(last, item.heapIndex)
    this.reorder(last)
  }

  /** Moves an item whose rank has changed to where it now belongs. */
  reorder(item: Item): void {
    const items = this.#items
    const precedes = this.#precedes
    let index = item.heapIndex
    for (;;) {
      let other = (index - 1) >> 1
      if (index === 0 || !precedes(item, items[other]!)) {
        other = 2 * index + 1
        if (other + 1 < items.length && precedes(items[other + 1]!, items[other]!)) other++
        if (other >= items.length || !precedes(items[other]!, item)) break
      }
      this.#put(items[other]!, index)
      this.#put(item, (index = other))
    }
  }

  #put(item: Item, index: number): void {
    this.#items[index] = item
    item.heapIndex = index
  }
}
