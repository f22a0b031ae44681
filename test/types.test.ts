import assert from 'node:assert/strict'
import { test } from 'node:test'
import { typeCheck } from './docs/type-check.js'

const SAME = `
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function is<Expected>(): <Actual>(value: Actual, ...same: Same<Actual, Expected> extends true ? [] : [never]) => void`

const SAMPLES = {
  'a wrapper keeps this, its parameters and its result': `
    const add = db.transaction(async function (this: { base: number }, n: number, note?: string) {
      return this.base + n + (note?.length ?? 0)
    })
    is<Promise<number>>()(add.call({ base: 1 }, 2))
    // @ts-expect-error
    add.call({ base: 1 }, 'two')
    // @ts-expect-error
    add(2)`,
  'a wrapper keeps generics and overloads': `
    const first = db.atomic(async <T,>(items: T[]) => items[0]!)
    is<Promise<string>>()(first(['a']))
    declare function find(id: number): Promise<string>
    declare function find(ids: number[]): Promise<string[]>
    const wrapped = db.transaction(find)
    is<Promise<string>>()(wrapped(1))
    is<Promise<string[]>>()(wrapped([1]))`,
  'a wrapper of a synchronous or lazy function gives a plain promise': `
    is<Promise<number>>()(db.transaction((n: number) => n)(1))
    is<Promise<string>>()(db.atomic(<T,>(value: T) => [value])('a' as string).then(([value]) => value!))
    declare const lazy: Promise<Date> & { execute(): void }
    is<Promise<Date>>()(db.transaction(() => lazy)())
    is<Promise<Date>>()(db.run(() => db.runTransaction(() => lazy)))
    is<Promise<Date>>()(db.detach(() => lazy))
    is<number>()(db.detach(() => Date.now()))`,
  'rows have the type that was asked for': `
    interface Account { id: number }
    is<Account[]>()((await db.query<Account>(sql\`SELECT 1\`)).rows)
    is<[number][]>()((await db.query<[number]>({ text: '', rowMode: 'array' })).rows)
    is<Account>()(await db.one<Account>('', [1]))
    is<Account | null>()(await db.oneOrNone<Account>(''))
    is<Account[]>()(await db.many<Account>(''))
    for await (const row of db.cursor<Account>('')) is<Account>()(row)`,
  'options are checked': `
    // @ts-expect-error
    db.transaction(() => {}, { isolation: 'snapshot' })
    // @ts-expect-error
    db.run(() => {}, { settings: { 'app.tenant': 42 } })`,
  'settings take an interface type': `
    interface Tenant { 'app.tenant': string; role?: string }
    declare const settings: Tenant
    void db.run(() => {}, { settings })
    void db.runAs({ settings }, () => {})
    void db.run(() => {}, db.session!.identity)
    interface Wrong { 'app.tenant': number }
    declare const wrong: Wrong
    // @ts-expect-error
    db.run(() => {}, { settings: wrong })`,
  "compat/bluebird gives Bluebird's promises": `
    import type Bluebird from 'bluebird'
    import legacy from 'pg-ambient/compat/bluebird'
    is<Bluebird<number>>()(legacy.transaction(async (n: number) => n)(1))
    is<Bluebird<string>>()(legacy.session.atomic((text: string) => text, ['a']))
    void legacy.getConnection().tap(({ release }) => release())`,
  'the pool and the clients are those of pg': `
    import pg from 'pg'
    import { createDatabase } from 'pg-ambient'
    const pool: pg.Pool = db.pool
    createDatabase(pool)
    createDatabase(async () => {
      const connection = await pool.connect()
      return { connection, release: connection.release }
    })
    await pool.query(sql\`SELECT \${1}\`)
    is<pg.PoolClient>()((await db.getConnection()).connection)`,
}

test('the public types say what the functions do', () => {
  const samples = Object.entries(SAMPLES).map(([page, code]) => ({ page, line: 0, code: code + SAME }))
  assert.deepEqual(typeCheck(samples), [])
})
