import { db } from './db.js'

/** What requests pass to `runAs`, and jobs to `db.run`. */
export const identityOf = (tenant: string) => ({ settings: { role: 'app_user', 'app.tenant': tenant } })

export function currentTenant(): string {
  const tenant = db.session?.identity.settings?.['app.tenant']
  if (!tenant) throw new Error('There is no tenant to add a job for')
  return tenant
}
