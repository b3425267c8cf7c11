// Package sample makes samples of frames and messages, and checks a codec with them.
package sample

import (
	"fmt"
	"reflect"
)

// Name returns the name of the type that r points to.
func Name[R any](r R) string { return reflect.TypeOf(r).Elem().Name() }

// Empty returns a pointer to a new value of the type that r points to.
func Empty[R any](r R) R {
	empty, _ := reflect.New(reflect.TypeOf(r).Elem()).Interface().(R)
	return empty
}

// Filled returns a record of r's type in which no field is zero, and fields of
// one type differ. A field that the codec leaves out or swaps thus shows.
func Filled[R any](r R) R {
	r = Empty(r)
	count := 0
	fill(reflect.ValueOf(r).Elem(), &count)
	return r
}

func fill(v reflect.Value, count *int) {
	switch *count++; v.Kind() {
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		v.SetString(fmt.Sprint("s", *count))
	case reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		// The top bit takes the widest encoding.
		v.SetUint(1<<(v.Type().Bits()-1) | uint64(*count%128))
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0), count)
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), count)
		}
	case reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), count)
		}
	default:
		panic("no sample for a field of type " + v.Type().String())
	}
}

// footprint returns the bytes that a value points to.
func footprint(v reflect.Value) (bytes int) {
	switch v.Kind() {
	case reflect.Pointer:
		return int(v.Type().Elem().Size()) + footprint(v.Elem())
	case reflect.String:
		return v.Len()
	case reflect.Slice:
		bytes = v.Cap() * int(v.Type().Elem().Size())
		for i := 0; i < v.Len() && v.Type().Elem().Kind() != reflect.Uint8; i++ {
			bytes += footprint(v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			bytes += footprint(v.Field(i))
		}
	}
	return bytes
}
