/** Whether `pg` or PostgreSQL's own programs would take a connection or a setting from this variable. */
export function namesDatabase(variable: string): boolean {
  return variable === 'DATABASE_URL' || variable.startsWith('PG')
}

/** This process's environment, less everything that points at the developer's own database. */
export function scrubbedEnvironment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !namesDatabase(name)))
}
