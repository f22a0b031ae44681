// Reads a generated file with a real parser, and checks values against its types. It shares no code with the command.
import { parse } from '@babel/parser'

const keyOf = (member) => member.key.name ?? member.key.value
const typeOf = (node) => node.typeAnnotation.typeAnnotation
const argumentOf = (type) => (type.typeParameters ?? type.typeArguments).params[0]

export function readTypes(text: string) {
  const declared = new Map<string, any>()
  for (const { declaration } of parse(text, { sourceType: 'module', plugins: ['typescript'] }).program
    .body as any[]) {
    declared.set(
      declaration.id.name,
      declaration.typeAnnotation ?? { type: 'TSTypeLiteral', members: declaration.body.body },
    )
  }

  function conforms(value, type): boolean {
    switch (type.type) {
      case 'TSNullKeyword':
        return value === null
      case 'TSNeverKeyword':
        return false
      case 'TSStringKeyword':
      case 'TSNumberKeyword':
      case 'TSBooleanKeyword':
        return typeof value === type.type.slice(2, -7).toLowerCase()
      case 'TSLiteralType':
        return value === type.literal.value
      case 'TSParenthesizedType':
        return conforms(value, type.typeAnnotation)
      case 'TSUnionType':
        return type.types.some((each) => conforms(value, each))
      case 'TSArrayType':
        return Array.isArray(value) && value.every((item) => conforms(item, type.elementType))
      case 'TSTypeReference': {
        const { name } = type.typeName
        return declared.has(name) ? conforms(value, declared.get(name)) : value instanceof globalThis[name]
      }
      case 'TSTypeLiteral':
        return typeof value === 'object' && value !== null && hasMembers(value, type.members)
      default:
        throw new Error(`No check for ${type.type}`)
    }
  }

  function hasMembers(value, members): boolean {
    if (members[0].type === 'TSIndexSignature')
      return Object.values(value).every((each) => conforms(each, typeOf(members[0])))
    return (
      Object.keys(value).every((key) => members.some((member) => keyOf(member) === key)) &&
      members.every((member) => {
        const own = value[keyOf(member)]
        if (member.type === 'TSMethodSignature') return typeof own === 'function'
        return (member.optional && own === undefined) || conforms(own, typeOf(member))
      })
    )
  }

  /** The types of the columns of a query whose shape is `any`. */
  function columnsOf(query: string): Record<string, any> {
    const signature = typeOf(declared.get('Queries').members.find((member) => keyOf(member) === query))
    const row = argumentOf(typeOf(signature)).elementType
    return Object.fromEntries(row.members.map((member) => [keyOf(member), typeOf(member)]))
  }

  return { conforms, columnsOf, spell: (type) => text.slice(type.start, type.end) }
}
