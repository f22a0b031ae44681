const SLAB_BYTES = 32 * 1024
/** Up to this length, copying ASCII here beats a call into Node's C++. */
const SHORT_TEXT = 96

/** A parameter as `pg` has serialised it. */
export type Encoded = string | Buffer | null | undefined

/**
 * Writes a batch's protocol messages into one buffer. `pg`'s serialiser makes a buffer and a stream write
 * of each, and a batch has four or more messages for every statement.
 */
class Messages {
  #slab = Buffer.allocUnsafeSlow(SLAB_BYTES)
  /** Where the messages that have not been taken start, and end. */
  #start = 0
  #end = 0
  /** Where the length of the message being written goes, counted from `#start`. */
  #lengthAt = 0

  /** Drops what an earlier writer left behind, which must never reach another's connection. */
  reset(): void {
    this.#end = this.#start
  }

  query(text: string): void {
    this.#open('Q')
    this.#cString(text)
    this.#close()
  }

  parse(name: string, text: string): void {
    this.#open('P')
    this.#cString(name)
    this.#cString(text)
    this.#int16(0)
    this.#close()
  }

  /** Binds the unnamed portal. A Buffer goes in binary format, as in `pg`. */
  bind(name: string, values: readonly Encoded[] = [], binaryResults: boolean): void {
    this.#open('B')
    this.#cString('')
    this.#cString(name)
    this.#int16(values.length)
    for (const value of values) this.#int16(value == null || typeof value === 'string' ? 0 : 1)
    this.#int16(values.length)
    for (const value of values) this.#value(value)
    this.#int16(1)
    this.#int16(binaryResults ? 1 : 0)
    this.#close()
  }

  describePortal(): void {
    this.#open('D')
    this.#cString('P')
    this.#close()
  }

  execute(): void {
    this.#open('E')
    this.#cString('')
    this.#int32(0)
    this.#close()
  }

  closeStatement(name: string): void {
    this.#open('C')
    this.#cString(`S${name}`)
    this.#close()
  }

  sync(): void {
    this.#open('S')
    this.#close()
  }

  /** All that was written since the last call. Its bytes are never written over. */
  take(): Buffer {
    const taken = this.#slab.subarray(this.#start, this.#end)
    this.#start = this.#end
    if (this.#slab.length > SLAB_BYTES) this.#moveTo(SLAB_BYTES)
    return taken
  }

  #open(type: string): void {
    this.#reserve(5)
    this.#slab[this.#end] = type.charCodeAt(0)
    this.#lengthAt = this.#end + 1 - this.#start
    this.#end += 5
  }

  #close(): void {
    const at = this.#start + this.#lengthAt
    this.#slab.writeInt32BE(this.#end - at, at)
  }

  #value(value: Encoded): void {
    this.#int32(-1)
    if (value == null) return
    const before = this.#end - this.#start
    if (typeof value === 'string') {
      this.#text(value)
    } else {
      this.#reserve(value.length)
      this.#end += value.copy(this.#slab, this.#end)
    }
    const at = this.#start + before
    this.#slab.writeInt32BE(this.#end - at, at - 4)
  }

  #cString(text: string): void {
    this.#text(text)
    this.#reserve(1)
    this.#slab[this.#end++] = 0
  }

  #text(text: string): void {
    if (text.length <= SHORT_TEXT) {
      this.#reserve(text.length)
      const slab = this.#slab
      const end = this.#end
      let copied = 0
      for (let code; copied < text.length && (code = text.charCodeAt(copied)) < 0x80; copied++)
        slab[end + copied] = code
      if (copied === text.length) return void (this.#end += copied)
    }
    this.#reserve(Buffer.byteLength(text))
    this.#end += this.#slab.write(text, this.#end)
  }

  #int16(value: number): void {
    this.#reserve(2)
    this.#slab[this.#end++] = value >>> 8
    this.#slab[this.#end++] = value
  }

  #int32(value: number): void {
    this.#int16(value >>> 16)
    this.#int16(value)
  }

  #reserve(bytes: number): void {
    if (this.#end + bytes <= this.#slab.length) return
    const held = this.#end - this.#start
    this.#moveTo(Math.max(SLAB_BYTES, 2 * held + bytes))
  }

  #moveTo(size: number): void {
    const slab = Buffer.allocUnsafeSlow(size)
    this.#end = this.#slab.copy(slab, 0, this.#start, this.#end)
    this.#start = 0
    this.#slab = slab
  }
}

/** One for the process: `reset`, write a batch and `take` it with no other code running in between. */
export const messages: Messages = new Messages()
