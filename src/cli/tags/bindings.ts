import { allChildren, child, children, keyOf, nameOf, unwrapped, type SyntaxNode } from './syntax.js'

/** What a name in a source file stands for, as far as that file shows. */
export interface Binding {
  /** Its initial value, or its function. */
  readonly value?: SyntaxNode | undefined
  /** Whether it can be given another value later. */
  readonly mutable?: boolean
  readonly annotation?: SyntaxNode | undefined
  /** The module that it comes from, and its name there: `*` for the module itself. */
  readonly imported?: { from: string; name: string } | undefined
}

const OPENS_SCOPE =
  /^(?:Program|BlockStatement|StaticBlock|TSModuleBlock|SwitchStatement|CatchClause|For\w*Statement)$/

/** The module that `require('x')` or `await import('x')` loads. */
function moduleOf(value: SyntaxNode | undefined): string | undefined {
  const call = value?.type === 'AwaitExpression' ? child(value, 'argument') : value && unwrapped(value)
  const callee = child(call, 'callee')
  if (callee?.type !== 'Import' && nameOf(callee) !== 'require') return undefined
  return nameOf(children(call, 'arguments')[0])
}

/** The names that a source file declares, by scope, and the parent of each of its nodes. */
export class Bindings {
  readonly templates: SyntaxNode[] = []
  readonly #parents = new Map<SyntaxNode, SyntaxNode>()
  readonly #scopes = new Map<SyntaxNode, Map<string, Binding>>()

  constructor(program: SyntaxNode) {
    this.#visit(program, program)
  }

  parentOf(node: SyntaxNode): SyntaxNode | undefined {
    return this.#parents.get(node)
  }

  /** The declaration that an identifier refers to. */
  find(identifier: SyntaxNode): Binding | undefined {
    if (identifier.type !== 'Identifier') return undefined
    for (let node: SyntaxNode | undefined = identifier; node; node = this.#parents.get(node)) {
      const found = this.#scopes.get(node)?.get(identifier.name as string)
      if (found) return found
    }
    return undefined
  }

  #visit(node: SyntaxNode, outer: SyntaxNode): void {
    const scope = OPENS_SCOPE.test(node.type) || 'params' in node ? node : outer
    if (node.type === 'TaggedTemplateExpression') this.templates.push(node)
    else if (node.type === 'FunctionDeclaration') this.#declare(outer, child(node, 'id'), { value: node })
    else if (node.type === 'ImportDeclaration') {
      for (const specifier of children(node, 'specifiers')) {
        const imported = {
          from: nameOf(child(node, 'source'))!,
          name: nameOf(child(specifier, 'imported')) ?? '*',
        }
        this.#declare(scope, child(specifier, 'local'), { imported })
      }
    } else if (node.type === 'VariableDeclaration') {
      for (const declarator of children(node, 'declarations')) {
        const value = child(declarator, 'init')
        const from = moduleOf(value)
        const binding = from ? { imported: { from, name: '*' } } : { value, mutable: node.kind !== 'const' }
        this.#declare(scope, child(declarator, 'id'), binding)
      }
    }
    for (const parameter of [...children(node, 'params'), ...children(node, 'param')])
      this.#declare(scope, parameter, {})
    for (const inner of allChildren(node)) {
      this.#parents.set(inner, node)
      this.#visit(inner, scope)
    }
  }

  /** Declares the names in a pattern. */
  #declare(scope: SyntaxNode, pattern: SyntaxNode | undefined, binding: Binding): void {
    if (pattern?.type === 'Identifier') {
      if (!this.#scopes.has(scope)) this.#scopes.set(scope, new Map())
      const annotation = child(child(pattern, 'typeAnnotation'), 'typeAnnotation')
      this.#scopes.get(scope)!.set(pattern.name as string, { ...binding, annotation })
    } else if (pattern?.type === 'AssignmentPattern') {
      this.#declare(scope, child(pattern, 'left'), { value: child(pattern, 'right'), mutable: true })
    } else if (pattern) {
      for (const property of children(pattern, 'properties')) {
        const imported = binding.imported && { from: binding.imported.from, name: keyOf(property) ?? '' }
        this.#declare(scope, child(property, 'value') ?? property, { imported })
      }
      for (const field of ['elements', 'argument', 'parameter']) {
        for (const inner of children(pattern, field)) this.#declare(scope, inner, {})
      }
    }
  }
}
