/** A small generator of random choices, the same for the same seed. */
export function randomFrom(...seeds: (string | number)[]) {
  let state = [...seeds.join('/')].reduce((hash, char) => Math.imul(hash ^ char.charCodeAt(0), 0x01000193), 1)
  function below(limit: number) {
    state = (state + 0x9e3779b9) | 0
    let bits = Math.imul(state ^ (state >>> 16), 0x21f0aaad)
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97)
    return ((bits ^ (bits >>> 15)) >>> 0) % limit
  }
  return {
    below,
    oneIn: (times: number) => below(times) === 0,
    pick: <T>(choices: readonly T[]) => choices[below(choices.length)]!,
  }
}

export type Random = ReturnType<typeof randomFrom>

/** A whole number from the environment. A value that is none must not pass for a run of no cases. */
export function numberFromEnvironment(name: string, otherwise: number) {
  const value = Number(process.env[name] || otherwise)
  if (!Number.isSafeInteger(value) || value < 1)
    throw new TypeError(`${name} must be a whole number, 1 or more`)
  return value
}
