import type pg from 'pg'
import { walk, type TreeNode } from './tree/node-tree.js'

export interface ColumnFacts {
  /** Whether a constraint, the column's own or its domain's, refuses a null that is written to it. */
  readonly refusesNull: boolean
  /** Whether no row that is stored in it holds a null. */
  readonly neverNull: boolean
  /** Whether other tables inherit from its table. Their rows need not keep to its constraints. */
  readonly inherited: boolean
}

export interface FunctionFacts {
  /** Its name if it is built in. Nothing is known of what another function returns. */
  readonly builtIn: string | null
  readonly strict: boolean
  readonly argumentTypes: string[]
}

export interface OperatorFacts {
  readonly builtIn: string | null
  readonly argumentTypes: string[]
}

export interface TypeFacts {
  readonly builtIn: string | null
  /** What a domain is over, or else 0. */
  readonly base: number
  /** What an array holds, or else 0. */
  readonly element: number
  readonly labels: string[] | null
}

/** Objects with lower OIDs come with PostgreSQL. */
const BUILT_IN = (name: string): string => `CASE WHEN o.oid < 10000 THEN ${name}::text END AS "builtIn"`

// A foreign table's constraints are not enforced, and neither are those of a partitioned table above one.
const RELATIONS = `
  SELECT o.oid, (
    SELECT pg_catalog.json_object_agg(a.attnum, pg_catalog.json_build_object(
      'refusesNull', a.attnotnull OR EXISTS (
        WITH RECURSIVE domains (id) AS (
          SELECT a.atttypid UNION SELECT t.typbasetype FROM domains JOIN pg_catalog.pg_type t ON t.oid = id
        ) SELECT FROM domains JOIN pg_catalog.pg_type t ON t.oid = id WHERE t.typnotnull),
      'neverNull', a.attnotnull AND enforced AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_constraint c
        WHERE c.conrelid = o.oid AND c.contype = 'n' AND NOT c.convalidated AND a.attnum = ANY (c.conkey)),
      'inherited', inherited))
    FROM pg_catalog.pg_attribute a WHERE a.attrelid = o.oid AND a.attnum > 0) AS columns
  FROM pg_catalog.pg_class o, LATERAL (
    SELECT o.relkind = 'r' AND EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhparent = o.oid) AS inherited,
      o.relkind = 'r' OR o.relkind = 'p' AND NOT EXISTS (
        WITH RECURSIVE parts (id) AS (
          SELECT o.oid UNION SELECT inhrelid FROM parts JOIN pg_catalog.pg_inherits ON inhparent = id
        ) SELECT FROM parts JOIN pg_catalog.pg_foreign_table ON ftrelid = id) AS enforced
    OFFSET 0) AS kind
  WHERE o.oid = ANY ($1)`

const typeNames = (oids: string): string => `
  ARRAY(SELECT t.typname::text FROM pg_catalog.pg_type t WHERE t.oid = ANY (${oids})) AS "argumentTypes"`

const FUNCTIONS = `SELECT o.oid, ${BUILT_IN('proname')}, proisstrict AS strict, ${typeNames('proargtypes')}
  FROM pg_catalog.pg_proc o WHERE o.oid = ANY ($1)`

const OPERATORS = `SELECT o.oid, ${BUILT_IN('oprname')}, ${typeNames('ARRAY[oprleft, oprright]')}
  FROM pg_catalog.pg_operator o WHERE o.oid = ANY ($1)`

const TYPES = `
  SELECT o.oid, ${BUILT_IN('typname')}, typbasetype AS base,
    CASE WHEN typinput = 'pg_catalog.array_in'::regproc THEN typelem ELSE 0::oid END AS element,
    CASE WHEN typtype = 'e' THEN
      ARRAY(SELECT enumlabel::text FROM pg_catalog.pg_enum WHERE enumtypid = o.oid ORDER BY enumsortorder)
    END AS labels
  FROM pg_catalog.pg_type o WHERE o.oid = ANY ($1)`

const OWN_CASTS = `SELECT castsource AS source, casttarget AS target FROM pg_catalog.pg_cast
  WHERE oid >= 16384 AND castmethod = 'f'`

/** What the database's catalog says of the objects that statements use. Each is asked for once. */
export class Catalog {
  readonly relations = new Map<number, { columns: Record<number, ColumnFacts> | null }>()
  readonly functions = new Map<number, FunctionFacts>()
  readonly operators = new Map<number, OperatorFacts>()
  readonly types = new Map<number, TypeFacts>()
  readonly #client: pg.Client
  #ownCasts: { source: number; target: number }[] | undefined

  constructor(client: pg.Client) {
    this.#client = client
  }

  /** Looks up all that the trees refer to, and the types with all that they are made of. */
  async load(queries: TreeNode[], types: number[]): Promise<void> {
    const referred = (...fields: string[]): number[] => {
      const oids: number[] = []
      walk(queries, (node) => oids.push(...fields.map((field) => node.number(field))))
      return oids
    }
    this.#ownCasts ??= (await this.#client.query<{ source: number; target: number }>(OWN_CASTS)).rows
    await this.#fill(this.relations, RELATIONS, referred('relid'))
    await this.#fill(this.functions, FUNCTIONS, referred('funcid', 'opfuncid', 'aggfnoid', 'winfnoid'))
    await this.#fill(this.operators, OPERATORS, referred('opno'))
    for (let wanted = types; wanted.length > 0;) {
      wanted = (await this.#fill(this.types, TYPES, wanted)).flatMap(({ base, element }) => [base, element])
    }
  }

  column(relation: TreeNode, number: number): ColumnFacts | undefined {
    return this.relations.get(relation.number('relid'))?.columns?.[number]
  }

  /** Whether a function that is not built in may do this cast. A `source` of NaN stands for any type. */
  hasOwnCast(source: number, target: number): boolean {
    return this.#ownCasts!.some(
      (cast) => cast.target === target && (cast.source === source || Number.isNaN(source)),
    )
  }

  /** The OID of the type that SQL calls `name`. */
  async findType(name: string): Promise<number | undefined> {
    const { rows } = await this.#client.query<{ oid: number | null }>(
      'SELECT pg_catalog.to_regtype($1)::oid AS oid',
      [name],
    )
    return rows[0]!.oid ?? undefined
  }

  async #fill<Facts>(known: Map<number, Facts>, query: string, oids: number[]): Promise<Facts[]> {
    const missing = [...new Set(oids)].filter((oid) => oid > 0 && !known.has(oid))
    if (missing.length === 0) return []
    const { rows } = await this.#client.query<Facts & { oid: number }>(query, [missing])
    for (const row of rows) known.set(row.oid, row)
    return rows
  }
}
