import type { FileQuery } from '../../query/files/file-query.js'
import { camelCaseKeys } from '../../query/files/names.js'
import type { Catalog } from '../catalog.js'
import { parameterNames } from '../check-file.js'
import type { Description } from '../server.js'
import { nullableParameters } from '../tree/assignments.js'
import { notNullColumns } from '../tree/nullability.js'
import { quoted, type TypeNames } from './type-names.js'

/** A query's function, as TypeScript source. */
export interface Signature {
  readonly parameters: string
  readonly result: string
  /** Why every call that gives a row would fail, if it would. */
  readonly clash: string | undefined
}

export function propertyKey(name: string): string {
  return /^[A-Za-z_$][\w$]*$/.test(name) ? name : quoted(name)
}

/** An object type with a member on each line. */
export function block(members: readonly string[]): string {
  return `{\n${members.map((member) => `  ${member.replaceAll('\n', '\n  ')}\n`).join('')}}`
}

/** The type of the object in which `:id` and `:user.name` are looked up. */
function objectOf(paths: [path: string[], type: string][]): string {
  const members = [...new Set(paths.map(([[key]]) => key!))].map((key) => {
    const own = paths.filter(([[first]]) => first === key)
    const whole = own.find(([path]) => path.length === 1)?.[1]
    const fields = own
      .filter(([path]) => path.length > 1)
      .map(([path, type]): [string[], string] => [path.slice(1), type])
    if (fields.length === 0) return `${propertyKey(key)}: ${whole}`
    return `${propertyKey(key)}: ${whole ? `(${whole}) & ` : ''}${objectOf(fields)}`
  })
  return block(members)
}

function parametersOf(query: FileQuery, types: string[]): string {
  const names = parameterNames(query)
  if (typeof query.parameters === 'number') return names.map((name, at) => `${name}: ${types[at]}`).join(', ')
  return `given: ${objectOf(names.map((name, at) => [name.split('.'), types[at]!]))}`
}

function resultOf({ returns }: FileQuery, row: string): string {
  if (returns === 'cursor') return `AsyncIterable<${row}>`
  if (returns === 'none') return 'Promise<null>'
  if (returns === 'one') return `Promise<${row}>`
  return returns === 'oneOrNone' ? `Promise<${row} | null>` : `Promise<${row}[]>`
}

export async function signatureOf(
  query: FileQuery,
  description: Description | undefined,
  { catalog, names, camelCase }: { catalog: Catalog; names: TypeNames; camelCase: boolean },
): Promise<Signature> {
  if (!description) {
    const parameters = parametersOf(
      query,
      parameterNames(query).map(() => 'unknown'),
    )
    return { parameters, result: resultOf(query, 'Record<string, unknown>'), clash: undefined }
  }
  const { queries, parameterTypes, fields = [] } = description
  await catalog.load(queries, [...parameterTypes, ...fields.map((field) => field.dataTypeID)])
  const nullable = nullableParameters(queries, catalog)
  for (const { name } of query.nullable) nullable.add(parameterNames(query).indexOf(name) + 1)
  const parameters = parametersOf(
    query,
    parameterTypes.map((oid, at) => names.parameter(oid) + (nullable.has(at + 1) ? ' | null' : '')),
  )
  if (!description.fields || query.returns === 'none')
    return { parameters, result: resultOf(query, 'never'), clash: undefined }

  const notNull = notNullColumns(queries, fields.length, catalog, nullable)
  // Of two columns with one name, a row holds the last.
  const columns = new Map(
    fields.map(({ name, dataTypeID }, at) => [
      name,
      names.column(dataTypeID) + (notNull[at] ? '' : ' | null'),
    ]),
  )
  const keys = camelCase
    ? camelCaseKeys([...columns.keys()])
    : { names: [...columns.keys()], clash: undefined }
  const members = [...columns.values()].map((type, at) => `${propertyKey(keys.names[at]!)}: ${type}`)
  const row = members.length > 0 ? block(members) : 'Record<string, never>'
  return { parameters, result: resultOf(query, row), clash: keys.clash }
}
