import pg from 'pg'
import { isServerError } from '../errors.js'
import { signatureOf, type Signature } from '../wire/describe.js'
import { defectOf, type Client } from '../wire/pg-private.js'
import { Catalog } from './catalog.js'
import { CommandError } from './command-error.js'
import { readTree, type TreeNode } from './tree/node-tree.js'

/** What PostgreSQL makes of a statement without running it. */
export interface Description extends Signature {
  readonly queries: TreeNode[]
}

const CONNECT_TIMEOUT_MILLIS = 10_000
/** A migration that holds a lock on a table would otherwise keep the command waiting without a word. */
const LOCK_TIMEOUT = '10s'
const PLANNABLE = ['(', 'select', 'with', 'values', 'table', 'insert', 'update', 'delete', 'merge']
/**
 * What only planning finds: a missing grant, an ON CONFLICT with no such index, a join or lock that is not
 * supported. Its other errors may come of the missing values, or of a setting that only a real session has.
 */
const FOUND_BY_PLANNING = ['42501', '42P10', '0A000']

/** Node gives an error with no message if every address of a host refuses. */
function reasonOf(error: unknown): string {
  if (error instanceof AggregateError) return (error.errors as unknown[]).map(reasonOf).join(', ')
  return error instanceof Error ? error.message : String(error)
}

/** The command's one connection. Nothing that it is given is executed, and all happens in read-only transactions. */
export class Server {
  readonly catalog: Catalog
  readonly #client: pg.Client
  readonly #begin: string
  #lastPrepared = 0

  private constructor(client: pg.Client, role: string | undefined) {
    this.#client = client
    this.catalog = new Catalog(client)
    const settings = [`lock_timeout = '${LOCK_TIMEOUT}'`, 'plan_cache_mode = force_generic_plan', 'jit = off']
    if (role !== undefined) settings.push(`role = ${client.escapeLiteral(role)}`)
    settings.push('debug_pretty_print = off', 'client_min_messages = log')
    this.#begin = `BEGIN READ ONLY; ${settings.map((setting) => `SET LOCAL ${setting}`).join('; ')}`
  }

  /** Connects as `createDatabase(url)` does, and gives the connection to `work`. */
  static async use<Result>(
    { url, role }: { url: string | undefined; role: string | undefined },
    work: (server: Server) => Promise<Result>,
  ): Promise<Result> {
    let client: pg.Client | undefined
    try {
      const connectionString = url ?? process.env.DATABASE_URL
      client = new pg.Client({ connectionString, connectionTimeoutMillis: CONNECT_TIMEOUT_MILLIS })
      await client.on('error', () => {}).connect()
    } catch (error) {
      void client?.end()
      throw new CommandError(
        `cannot connect to PostgreSQL: ${reasonOf(error)}. Set --url, DATABASE_URL or the PG* variables.`,
      )
    }
    try {
      const defect = defectOf(client as Client)
      if (defect) throw new CommandError(defect.message)
      const server = new Server(client, role)
      await client.query(`${server.#begin}; ROLLBACK`)
      return await work(server)
    } finally {
      await client.end()
    }
  }

  /** Rejects with PostgreSQL's error if the statement is wrong. `verb` is its first word. */
  async describe(text: string, verb: string, withTree: boolean): Promise<Description> {
    await this.#client.query(`${this.#begin}; SET LOCAL debug_print_rewritten = ${withTree}`)
    let cleanUp = 'ROLLBACK'
    try {
      const description = await this.#parse(text)
      if (!PLANNABLE.includes(verb)) return description
      const name = `pg_ambient_check_${process.pid}_${++this.#lastPrepared}`
      // Parse has shown that the text is one statement. With a generic plan, the nulls below are not looked at.
      await this.#client.query(`SET LOCAL debug_print_rewritten = off; PREPARE ${name} AS ${text}`)
      cleanUp += `; DEALLOCATE ${name}`
      const nulls = description.parameterTypes.map(() => 'NULL').join(', ')
      await this.#client.query(`EXPLAIN EXECUTE ${name}${nulls && `(${nulls})`}`).catch((error: unknown) => {
        if (!isServerError(error)) throw error
        const inFunction = 'where' in error && error.where !== undefined
        if (FOUND_BY_PLANNING.includes(error.code) && !inFunction)
          throw Object.assign(error, { position: undefined })
      })
      return description
    } finally {
      await this.#client.query(cleanUp)
    }
  }

  async #parse(text: string): Promise<Description> {
    let tree = ''
    // A function that checks a literal may print trees of its own. The statement's comes last.
    const onNotice = ({ message, detail }: Record<'message' | 'detail', string | undefined>): void => {
      if (message?.startsWith('rewritten parse tree')) tree = detail ?? ''
    }
    this.#client.on('notice', onNotice)
    try {
      const signature = await signatureOf(text, (submittable) => this.#client.query(submittable))
      return { ...signature, queries: readTree(tree) }
    } finally {
      this.#client.off('notice', onNotice)
    }
  }
}
