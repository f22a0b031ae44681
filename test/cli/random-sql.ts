// Random schemas, rows and queries. Every table, view and subquery has the integer columns a, b and c, so that any
// one of them can stand in for any other.
const COLUMNS = ['a', 'b', 'c']

export class RandomSql {
  #state: number
  #aliases = 0
  readonly #version: number
  readonly #tables: string[] = []
  readonly #writable: string[] = []
  #relations: string[] = []

  constructor(seed: number, version: number) {
    this.#state = seed
    this.#version = version
  }

  #below(count: number) {
    this.#state = (Math.imul(this.#state, 1664525) + 1013904223) >>> 0
    return Math.floor((this.#state / 2 ** 32) * count)
  }

  #pick<T>(...items: T[]): T {
    return items[this.#below(items.length)]
  }

  #either(...makers: (() => string)[]) {
    return this.#pick(...makers)()
  }

  #rows(table: string, notNull: boolean[], count: number) {
    const value = (required) => (!required && this.#below(5) < 2 ? 'NULL' : this.#below(4))
    const rows = Array.from({ length: count }, () => `(${notNull.map(value)})`)
    return count > 0 ? `INSERT INTO ${table} VALUES ${rows};` : ''
  }

  #table(name: string, kind: string) {
    const notNull = COLUMNS.map((_, at) => at === 0 || this.#below(2) === 0)
    const columns = (constraint = 'NOT NULL') =>
      COLUMNS.map((column, at) => `${column} int ${notNull[at] ? constraint : ''}`)
    const none = [false, false, false]
    const filled = this.#rows(name, notNull, kind === 'empty' ? 0 : 3 + this.#below(3))
    this.#tables.push(name)
    if (kind === 'plain') this.#writable.push(name)
    if (kind === 'partitioned') {
      return `CREATE TABLE ${name} (${columns()}) PARTITION BY LIST (a); CREATE TABLE ${name}_0 PARTITION OF ${name} FOR VALUES IN (0);
        CREATE TABLE ${name}_rest PARTITION OF ${name} DEFAULT; ${filled}`
    }
    if (kind === 'parent') {
      const loosen =
        this.#version >= 18
          ? ''
          : `ALTER TABLE ${name}_child ${COLUMNS.map((column) => `ALTER ${column} DROP NOT NULL`)};`
      return `CREATE TABLE ${name} (${columns(this.#version >= 18 ? 'NOT NULL NO INHERIT' : 'NOT NULL')});
        CREATE TABLE ${name}_child () INHERITS (${name}); ${loosen} ${filled} ${this.#rows(`${name}_child`, none, 3)}`
    }
    if (kind === 'not valid') {
      const constraint = this.#version >= 18 ? 'NOT NULL a' : 'CHECK (a IS NOT NULL)'
      return `CREATE TABLE ${name} (a int, b int, c int); ${this.#rows(name, none, 5)} ALTER TABLE ${name} ADD ${constraint} NOT VALID;`
    }
    if (kind === 'domain') {
      // A value that has the domain's type already is not checked again.
      return `CREATE DOMAIN required AS int NOT NULL; CREATE TABLE ${name} (a required, b int NOT NULL, c int);
        INSERT INTO ${name} VALUES (1, 1, NULL), ((SELECT a FROM ${name} WHERE false), 2, 2);`
    }
    return `CREATE TABLE ${name} (${columns()}); ${filled}`
  }

  schema() {
    const kinds = [
      'plain',
      'plain',
      'plain',
      'plain',
      'empty',
      'partitioned',
      'parent',
      'not valid',
      'domain',
    ]
    const parts = kinds.map((kind, at) => this.#table(`t${at}`, kind))
    this.#relations = [...this.#tables]
    for (const name of ['v0', 'v1', 'v2']) {
      parts.push(`CREATE VIEW ${name} AS ${this.#query(1, [])};`)
      this.#relations.push(name)
    }
    return `CREATE TYPE mood AS ENUM ('low', 'high');
      CREATE FUNCTION odd(int) RETURNS int STRICT LANGUAGE sql RETURN nullif($1 % 2, 0) * $1;
      CREATE FUNCTION lenient(int) RETURNS bool LANGUAGE sql RETURN true; ${parts.join('\n')}`
  }

  #integer(columns: string[], depth = 2): string {
    const column = () => this.#pick(...columns)
    if (depth === 0 || this.#below(5) < 3) return column()
    const inner = () => this.#integer(columns, depth - 1)
    return this.#either(
      () => `(${inner()} + ${inner()})`,
      () => `coalesce(${inner()}, ${this.#either(inner, () => '0')})`,
      () => `${this.#pick('nullif', 'greatest', 'least')}(${inner()}, ${inner()})`,
      () => `${this.#pick('abs', 'odd')}(${inner()})`,
      () =>
        `CASE WHEN ${this.#condition(columns, 0)} THEN ${inner()} ${this.#pick('', `ELSE ${inner()}`)} END`,
      () => `${inner()}::text::int8::int`,
      () => `(ARRAY[${inner()}, 1])[${inner()}]`,
      () =>
        `(SELECT ${this.#pick('count(*)::int', 'max(s.a)::int', 's.a::int')} FROM ${this.#pick(...this.#tables)} s WHERE s.b = 1 ${this.#pick('LIMIT 1', 'GROUP BY s.a LIMIT 1')})`,
      () =>
        `(SELECT count(*)::int + ${inner()} FROM ${this.#pick(...this.#tables)} s ${this.#pick('', '', 'HAVING count(*) > 3', 'OFFSET 1')})`,
      () => `(${column()} * 0 + 2)`,
    )
  }

  #condition(columns: string[], depth = 1): string {
    const value = () => this.#integer(columns, depth)
    const inner = () => this.#condition(columns, 0)
    const simple = [
      () => `${value()} ${this.#pick('=', '<=', '<>', '>=')} ${value()}`,
      () => `${value()} IS ${this.#pick('', 'NOT', 'NOT')} NULL`,
      () => `${value()} IS ${this.#pick('', 'NOT')} DISTINCT FROM ${value()}`,
      () => `${value()} ${this.#pick('', 'NOT')} IN (1, 2, ${this.#pick('3', 'NULL', value())})`,
      () =>
        `${value()} ${this.#pick('= ANY', '<> ALL')} (${this.#pick(`'{}'::int[]`, `'{1,2,NULL}'::int[]`)})`,
      () => `${value()} ${this.#pick('', 'NOT')} IN (SELECT s.a FROM ${this.#pick(...this.#tables)} s)`,
      () => `lenient(${value()})`,
    ]
    if (depth === 0) return this.#either(...simple)
    return this.#either(
      ...simple,
      () => `(${inner()} AND ${inner()})`,
      () => `(${inner()} OR ${inner()})`,
      () => `NOT (${inner()} ${this.#pick('', `AND ${inner()}`)})`,
      () => `(${inner()}) IS NOT TRUE`,
    )
  }

  /** An item of FROM, and the columns that it shows. `lateral` are those that it may refer to. */
  #source(depth: number, lateral: string[]): [string, string[]] {
    const alias = `x${this.#aliases++}`
    const value = () => this.#pick('1', '2', '3', 'NULL::int', ...lateral)
    const relation = () => this.#pick(...this.#relations, ...this.#writable)
    const text = this.#either(
      relation,
      relation,
      relation,
      relation,
      () => (depth > 0 ? `LATERAL (${this.#query(depth - 1, lateral)})` : relation()),
      () => (depth > 0 ? `(${this.#query(depth - 1, [])})` : `ONLY ${this.#pick(...this.#tables)}`),
      () => `LATERAL (VALUES (1, ${value()}, ${value()}), (2, ${value()}, ${value()}))`,
      () =>
        this.#pick(
          relation(),
          'ROWS FROM (generate_series(1, 2), generate_series(1, 3), unnest(ARRAY[1, NULL]))',
        ),
    )
    return [`${text} ${alias} (a, b, c)`, COLUMNS.map((column) => `${alias}.${column}`)]
  }

  #from(depth: number, outer: string[], joins = this.#below(3)): [string, string[]] {
    if (joins === 0) return this.#source(depth, outer)
    const kind = this.#pick('INNER', 'LEFT', 'LEFT', 'RIGHT', 'FULL', 'CROSS')
    if (kind !== 'CROSS' && this.#below(4) === 0) {
      const [[left, one], [right, other]] = [this.#source(depth, []), this.#source(depth, [])]
      const alias = `x${this.#aliases++}`
      if (this.#below(2) === 0)
        return [
          `(${left} NATURAL ${kind} JOIN ${right}) ${alias}`,
          COLUMNS.map((column) => `${alias}.${column}`),
        ]
      return [
        `(${left} ${kind} JOIN ${right} USING (a) AS ${alias})`,
        [`${alias}.a`, `${alias}.a`, ...one, ...other],
      ]
    }
    const onLeft = this.#below(joins)
    const [left, one] = this.#from(depth, outer, onLeft)
    const [right, other] = this.#from(depth, ['RIGHT', 'FULL'].includes(kind) ? [] : one, joins - 1 - onLeft)
    const equal = `${this.#pick(...one)} = ${this.#pick(...other)}`
    const on = kind === 'FULL' ? equal : this.#pick(equal, equal, this.#condition([...one, ...other]))
    return [`(${left} ${kind} JOIN ${right} ${kind === 'CROSS' ? '' : `ON ${on}`})`, [...one, ...other]]
  }

  #aggregate(columns: string[], over = '') {
    const call = this.#pick(
      'count(*)',
      ...['count', 'sum', 'min', 'max', 'avg', 'stddev'].map((name) => `${name}(${this.#pick(...columns)})`),
    )
    return `(${call} ${this.#pick('', '', '', `FILTER (WHERE ${this.#pick(...columns)} > 1)`)} ${over})::int`
  }

  #select(depth: number, outer: string[]) {
    const [from, own] = this.#from(depth, outer)
    const columns = [...own, ...own, ...outer]
    const where = this.#pick('', `WHERE ${this.#condition(columns)}`)
    const select = (items: string[], rest = '') =>
      `SELECT ${items.map((item, at) => `(${item})::int AS ${COLUMNS[at]}`).join(', ')} FROM ${from} ${where} ${rest}`
    const plain = () => select(COLUMNS.map(() => this.#integer(columns)))
    const grouped = () => {
      const [j, k] = [
        this.#pick(...own),
        this.#pick(this.#pick(...own), this.#pick(...own), `coalesce(${this.#pick(...own)}, 0)`),
      ]
      const by = this.#pick(
        `${j}, ${k}`,
        `${j}, ${k}`,
        `ROLLUP (${j}, ${k})`,
        `${j}, CUBE (${k})`,
        `GROUPING SETS ((${j}), (${j}, ${k}))`,
        `GROUPING SETS ((${j}), (${k}), ())`,
      )
      const use = (key) => this.#pick(key, key, `${key} + 1`, `coalesce(${key}, 9)`, `grouping(${key})`)
      return select([use(j), use(k), this.#aggregate(own)], `GROUP BY ${by}`)
    }
    const frame = this.#pick('', 'ROWS BETWEEN 2 PRECEDING AND 1 PRECEDING')
    return this.#either(
      plain,
      plain,
      plain,
      plain,
      grouped,
      grouped,
      () => select(COLUMNS.map(() => this.#aggregate(own))),
      () =>
        select([
          `${this.#pick('row_number()', `lag(${own[0]})`)} OVER ()`,
          this.#aggregate(own, `OVER (ORDER BY ${own[1]} ${frame})`),
          own[0],
        ]),
      () => select(['generate_series(1, 2)', 'generate_series(1, 1)', this.#integer(columns)]),
    )
  }

  #with(definition: (name: string) => string, body: (name: string) => string) {
    const name = `w${this.#aliases++}`
    const text = definition(name)
    this.#relations.push(name, name, name, name, name, name)
    const query = `WITH RECURSIVE ${name} (a, b, c) AS (${text}) ${body(name)}`
    this.#relations = this.#relations.filter((relation) => relation !== name)
    return query
  }

  #query(depth: number, outer: string[]): string {
    const select = () => `${this.#select(depth, outer)} LIMIT 12`
    if (depth === 0) return select()
    const inner = () => this.#query(depth - 1, outer)
    const step = (name) => this.#pick(`${name}.a`, `${name}.b`, `${name}.c`, `nullif(${name}.c, 1)`)
    return this.#either(
      select,
      select,
      select,
      () => `(${inner()}) ${this.#pick('UNION', 'UNION ALL', 'INTERSECT', 'EXCEPT')} (${inner()})`,
      () => this.#with(inner, select),
      // Each round moves values between the columns, so a null can take several rounds to reach one.
      () =>
        this.#with(
          (name) => `(${inner()}) UNION SELECT ${step(name)}, ${step(name)}, ${step(name)} FROM ${name}`,
          (name) => `SELECT * FROM ${name}`,
        ),
    )
  }

  #write() {
    const table = this.#pick(...this.#writable)
    const [from, columns] = this.#from(0, [], this.#below(2))
    const own = COLUMNS.map((column) => `${table}.${column}`)
    const versions = this.#version >= 18 ? ['old.a', 'new.a', 'old.b', 'new.b'] : []
    // PostgreSQL 18.7 can crash on `RETURNING new.a IN (SELECT ...)`, so OLD and NEW stand alone.
    const item = (more: string[]) =>
      versions.length > 0 && this.#below(3) === 0
        ? this.#pick(...versions)
        : this.#integer([...own, ...more], 1)
    const returning = (more: string[]) =>
      `RETURNING ${COLUMNS.map((name) => `${item(more)}::int AS ${name}`)}`
    const where = `WHERE ${this.#condition([...own, ...columns])}`
    const writes = [
      () => `INSERT INTO ${table} VALUES (1, 2, 3) ${returning([])}`,
      () =>
        `UPDATE ${table} SET c = (SELECT c FROM ${table} ORDER BY c DESC LIMIT 1) FROM ${from} ${where} AND ${table}.c >= 0 ${returning(columns)}`,
      () => `DELETE FROM ${table} USING ${from} ${where} ${returning(columns)}`,
    ]
    const merge =
      () => `MERGE INTO ${table} USING (VALUES (1), (7)) m (a) ON m.a = ${table}.a WHEN MATCHED THEN DELETE
      WHEN NOT MATCHED THEN INSERT VALUES (m.a, 1, 1) WHEN NOT MATCHED BY SOURCE THEN UPDATE SET a = 5 ${returning(['m.a', 'm.a'])}`
    return this.#either(...writes, ...(this.#version >= 17 ? [merge] : []))
  }

  /** A statement whose columns have several types. */
  statement() {
    const read = () => this.#query(this.#pick(0, 1, 1, 2), [])
    const columns = ['q.a', 'q.b', 'q.c']
    const other = () =>
      this.#pick(
        `q.a::int8`,
        `upper('n' || q.b)`,
        `ARRAY[q.a, q.c]`,
        `date '2024-01-01' + q.b`,
        `(${this.#condition(columns)})`,
        `(CASE WHEN q.a > 1 THEN 'high' WHEN q.a <= 1 THEN 'low' END)::mood`,
        `lower(int4range(q.a, q.a))`,
        `substring(q.a::text FROM '[12]')`,
        `jsonb_build_object('n', q.a) ->> 'n'`,
        `q.c * interval '1 day'`,
      )
    return this.#either(
      read,
      read,
      read,
      () => `SELECT ${other()} AS a, ${other()} AS b, q.c FROM (${read()}) q`,
      () =>
        this.#either(
          () => this.#write(),
          () =>
            this.#with(
              () => this.#write(),
              (name) => `SELECT * FROM ${name}`,
            ).replace('RECURSIVE', ''),
        ),
    )
  }
}
