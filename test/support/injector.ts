// Puts an error among the server's answers, such that the server's state is what the error says it is.
//
// A client's messages are passed on one at a time, so that the server never runs ahead of the chosen point.
// There the link is closed, or the server is sent a message that it must refuse. So it really does abort the
// transaction and skip to the Sync, and what it had committed stays committed.
import { build, type Message } from './wire.js'

/** The server's message that ends its answer to each message of a client. A Flush has no answer. */
const ANSWER_ENDS_WITH = { P: '1', B: '2', C: '3', D: 'Tn', E: 'CsI', S: 'Z', Q: 'Z' }

const POISON = 'injected_error'
const FLUSH = build('H', '')
const FAILING_QUERY = build('Q', `${POISON}\0`)
const FAILING_EXECUTE = build('E', `${POISON}\0\0\0\0\0`)

const errorResponse = (severity: string, code: string, text: string) =>
  build('E', `S${severity}\0V${severity}\0C${code}\0M${text}\0RProcessInterrupts\0\0`)
const CANCELLED = errorResponse('ERROR', '57014', 'canceling statement due to user request')
const TERMINATED = errorResponse('FATAL', '57P01', 'terminating connection due to administrator command')

export interface Injection {
  fatal: boolean
  /** Asked at each point where the error could come. */
  isDue(): boolean
  isWithdrawn(): boolean
  /** Told the flight's statements, and the command tags that the client had been given for it. */
  fire(statements: string[], completed: string[]): void
}

interface Ends {
  toServer(messages: Message[]): void
  toClient(message: Message): void
  close(): void
}

/**
 *     stepping -> poisoned -> done
 *         `-- a fatal error ---^
 */
export class Injector {
  #state: 'stepping' | 'poisoned' | 'done' = 'stepping'
  readonly #injection: Injection
  readonly #ends: Ends
  /** The first message of each flight has the flight's statements. */
  readonly #queue: { message: Message; statements?: string[] | undefined }[] = []
  /** The client's message that the server is answering. */
  #current: Message | undefined
  #statements: string[] = []
  #completed: string[] = []
  /** Whether the server has reported an error of its own since it was last ready. */
  #failed = false

  constructor(injection: Injection, ends: Ends) {
    this.#injection = injection
    this.#ends = ends
  }

  get done(): boolean {
    return this.#state === 'done'
  }

  get withdrawn(): boolean {
    return this.#injection.isWithdrawn()
  }

  fromClient(flight: Message[], statements: string[]): void {
    if (this.#state === 'poisoned') return this.#ends.toServer(flight)
    this.#queue.push(...flight.map((message, at) => ({ message, statements: at ? undefined : statements })))
    this.#step()
  }

  fromServer(answer: Message): void {
    const { type } = answer
    const request = this.#current?.type
    if (this.#state === 'poisoned') {
      // What comes ahead of the error is the rest of an answer that the error cuts short.
      if (type !== 'E' || (request === 'Q' && !answer.body.includes(POISON))) return
      this.#state = 'done'
      return this.#ends.toClient(CANCELLED)
    }
    this.#ends.toClient(answer)
    if (!request) return
    if (type === 'C') this.#completed.push(answer.body.toString('utf8', 0, answer.body.length - 1))
    if (type === 'E' || type === 'Z') this.#failed = type === 'E'

    // A server goes on after an error only if it had been at work, and had not failed already.
    const possible = this.#injection.fatal || !(this.#failed || type === 'Z' || request === 'S')
    if (possible && this.#injection.isDue()) return this.#inject()
    if (ANSWER_ENDS_WITH[request].includes(type) || (type === 'E' && !'QS'.includes(request))) {
      this.#current = undefined
      this.#step()
    }
  }

  #step(): void {
    while (!this.#current && this.#state === 'stepping' && this.#queue.length > 0) {
      const { message, statements } = this.#queue.shift()!
      const answered = message.type in ANSWER_ENDS_WITH && (!this.#failed || message.type === 'S')
      if (answered) this.#current = message
      if (statements) {
        this.#statements = statements
        this.#completed = []
        if (this.#injection.isDue()) return this.#inject()
      }
      this.#ends.toServer(answered && !'QS'.includes(message.type) ? [message, FLUSH] : [message])
    }
  }

  #inject(): void {
    const rest = this.#queue.splice(0).map(({ message }) => message)
    if (this.#injection.fatal) {
      this.#state = 'done'
      this.#ends.toClient(TERMINATED)
      this.#ends.close()
    } else {
      this.#state = 'poisoned'
      this.#ends.toServer([this.#current?.type === 'Q' ? FAILING_QUERY : FAILING_EXECUTE, ...rest])
    }
    this.#injection.fire(this.#statements, this.#completed)
  }
}
