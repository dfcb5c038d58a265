// Gives principals one role on a namespace. It is a module because the primary may be in another resource group.

param namespaceName string

@description('The GUID of a built-in role.')
param role string

param principals string[]

resource namespace 'Microsoft.ServiceBus/namespaces@2021-11-01' existing = {
  name: namespaceName
}

resource assignments 'Microsoft.Authorization/roleAssignments@2022-04-01' = [
  for principal in principals: {
    scope: namespace
    name: guid(namespace.id, principal, role)
    properties: {
      principalId: principal
      roleDefinitionId: subscriptionResourceId('Microsoft.Authorization/roleDefinitions', role)
    }
  }
]
