package mgmt

import (
	"context"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
)

// ListAll returns the items of every page, each once. Pages are asked for by position, so an item
// that is created meanwhile pushes one that has been seen onto the next page.
func ListAll[Page, Item any](ctx context.Context, c *Client, pager *runtime.Pager[Page],
	itemsOf func(Page) []Item, nameOf func(Item) string,
) (all []Item, err error) {
	seen := map[string]bool{}
	for pager.More() {
		page, err := Ask(ctx, c, pager.NextPage)
		if err != nil {
			return all, err
		}
		for _, item := range itemsOf(page) {
			if name := nameOf(item); !seen[name] {
				seen[name], all = true, append(all, item)
			}
		}
	}
	return all, nil
}
