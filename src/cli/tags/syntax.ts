import { CommandError } from '../command-error.js'

/** A node of Babel's syntax tree. Its fields are read by name, so that the command needs no types of Babel's. */
export interface SyntaxNode {
  readonly type: string
  readonly start: number
  readonly end: number
  readonly [field: string]: unknown
}

const WRAPPERS = ['TSAsExpression', 'TSSatisfiesExpression', 'TSNonNullExpression', 'TSTypeAssertion']

function isNode(value: unknown): value is SyntaxNode {
  return typeof (value as Partial<SyntaxNode> | null | undefined)?.type === 'string'
}

export function child(node: SyntaxNode | undefined, field: string): SyntaxNode | undefined {
  const value = node?.[field]
  return isNode(value) ? value : undefined
}

export function children(node: SyntaxNode | undefined, field: string): SyntaxNode[] {
  return [node?.[field]].flat().filter(isNode)
}

export function allChildren(node: SyntaxNode): SyntaxNode[] {
  return Object.values(node).flat().filter(isNode)
}

/** The name of an identifier, or the value of a string. */
export function nameOf(node: SyntaxNode | undefined): string | undefined {
  if (node?.type === 'Identifier') return node.name as string
  return node?.type === 'StringLiteral' ? (node.value as string) : undefined
}

/** The `b` of `a.b`, or of the property `b: c`. */
export function keyOf(node: SyntaxNode | undefined): string | undefined {
  const key = child(node, 'property') ?? child(node, 'key')
  return node?.computed && key?.type !== 'StringLiteral' ? undefined : nameOf(key)
}

/** An expression without what leaves its value as it is, such as `as` and `!`. */
export function unwrapped(node: SyntaxNode): SyntaxNode {
  return WRAPPERS.includes(node.type) ? unwrapped(child(node, 'expression')!) : node
}

async function loadParser(): Promise<typeof import('@babel/parser')> {
  try {
    return await import('@babel/parser')
  } catch (error) {
    if (!/MODULE_NOT_FOUND$/.test((error as { code?: string }).code ?? '')) throw error
    throw new CommandError(
      'checking sql tags needs a parser. Install it: npm install --save-dev @babel/parser@7',
    )
  }
}

/** Parses TypeScript or JavaScript. Rejects with a SyntaxError whose `pos` is the offset of the mistake. */
export async function parseSource(path: string, source: string): Promise<SyntaxNode> {
  const { parse } = await loadParser()
  const { program } = parse(source, {
    sourceType: 'unambiguous',
    // Whether the program is right is for its compiler to say.
    errorRecovery: true,
    attachComment: false,
    allowAwaitOutsideFunction: true,
    allowReturnOutsideFunction: true,
    plugins: [
      'decorators',
      'decoratorAutoAccessors',
      'explicitResourceManagement',
      'importAttributes',
      ...(/\.[cm]?tsx?$/.test(path) ? (['typescript'] as const) : []),
      // In a .ts file, `<T>value` is a cast.
      ...(/\.[cm]?ts$/.test(path) ? [] : (['jsx'] as const)),
    ],
  })
  return program as unknown as SyntaxNode
}
