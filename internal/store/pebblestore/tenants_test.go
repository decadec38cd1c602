package pebblestore

import (
	"testing"

	"relayd/internal/store/storetest"
)

func TestTenants(t *testing.T) { storetest.Tenants(t, openMemory(t).Tenants()) }

func TestQuotas(t *testing.T) { storetest.Quotas(t, openMemory(t).Quotas()) }
