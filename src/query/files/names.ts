/** `get-user`, `get_user`, `GetUser` and `GET_USER` all give `getUser`. */
export function functionName(written: string): string {
  const words = written
    .normalize()
    .split(/[-_.\s]+/)
    .filter(Boolean)
  return words
    .map((word) => (word === word.toUpperCase() ? word.toLowerCase() : word))
    .map((word, index) => (index === 0 ? word[0]!.toLowerCase() : word[0]!.toUpperCase()) + word.slice(1))
    .join('')
}

/** An object with a `then` cannot be the result of a promise. */
export function isUsableName(name: string): boolean {
  return name !== '' && name !== 'then'
}

/** The keys that `camelCase: true` gives these distinct columns, and why it cannot, if it cannot. */
export function camelCaseKeys(keys: readonly string[]): { names: string[]; clash: string | undefined } {
  const names = keys.map((key) =>
    (key === key.toUpperCase() ? key.toLowerCase() : key).replace(
      /(?<=[^_])_+([^_])/gu,
      (_, letter: string) => letter.toUpperCase(),
    ),
  )
  const twice = names.find((name, index) => names.indexOf(name) !== index)
  return { names, clash: twice && `two of its columns would both be named "${twice}". Give one an alias.` }
}
